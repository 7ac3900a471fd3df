"""Runs that are stored half-way by one release, and continued by a later one.

At a release, `python -m tests.stored_runs tests/data/<commit>` writes the files.
"""

import copy
import sys
from pathlib import Path

import lightning.pytorch as pl
import torch

from tests.reference import Net, batches, train
from torch_mgda import MGDAOptimizer, common_descent, pareto
from torch_mgda.lightning import ParetoStationarityStopping

DATA = batches(6)
DECREASE = {"normalize": "decrease", "delta": 0.01}
OPTIONS = {
    "defaults": lambda model: {},
    "decrease": lambda model: DECREASE,
    "options": lambda model: {
        "method": "mgda3",
        "normalize": {"a": 1, "b": 5, "c": 0.2},
        "rescale": "geometric",
        "shared_params": model.trunk[0].parameters(),
        "sketch": 64,
        "process_group": None,
        "tol": 0.01,
    },
    "micro-batch": lambda model: {"batched": True},
}


def start(**options):
    model = Net()
    return model, MGDAOptimizer(torch.optim.Adam(model.parameters(), 0.01), **options)


def finish(model, optimizer):
    """Without a first `zero_grad`, so that a stored micro-batch counts."""
    optimizer.combine(model.losses(DATA[3])).backward()
    optimizer.step()
    return train(model, optimizer, DATA[4:]).state_dict()


class Module(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = Net()

    def training_step(self, x):
        return self.optimizers().combine(self.net.losses(x))

    def configure_optimizers(self):
        return MGDAOptimizer(torch.optim.Adam(self.parameters(), 0.01), **DECREASE)


def fit(epochs, checkpoint=None):
    trainer = pl.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        callbacks=[ParetoStationarityStopping(1, patience=9)],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(Module(), torch.utils.data.DataLoader(DATA, batch_size=None), ckpt_path=checkpoint)
    return trainer


def store_auto(folder):
    """Between two measurements. Version 2 of the state holds most for this kind of run."""
    runs = []
    for kind in (torch.optim.Adam, torch.optim.SGD):
        model = Net()
        optimizer = MGDAOptimizer.auto(kind(model.parameters(), 0.003), every=3)
        optimizer.priority = {"a": 2}
        train(model, optimizer, DATA[:2])
        optimizer.zero_grad()
        stored = copy.deepcopy((model, optimizer, optimizer.state_dict()))
        runs.append((*stored, finish(model, optimizer)))
    torch.save(runs, folder / "auto_v2.pt")


def store(folder):
    store_auto(folder)
    expected = {}
    for name, options in OPTIONS.items():
        model = Net()
        optimizer = MGDAOptimizer(torch.optim.Adam(model.parameters(), 0.01), **options(model))
        train(model, optimizer, DATA[:2])
        expected[f"report {name}"] = str(optimizer.report)  # this fills the report's caches
        optimizer.zero_grad()
        if name == "micro-batch":
            optimizer.combine(model.losses(DATA[2]), accumulate=True).backward()
        torch.save((model, optimizer), folder / f"optimizer_{name}.pt")
        if name == "decrease":
            torch.save(optimizer.report, folder / "report.pt")
            torch.save((model.state_dict(), optimizer.state_dict()), folder / "state_dicts.pt")
        expected[name] = finish(model, optimizer)
    fit(1).save_checkpoint(folder / "lightning.ckpt")
    expected["lightning"] = fit(5).lightning_module.state_dict()
    torch.save(expected, folder / "expected.pt")

    box = pareto.Polytope(lower=[0, 0], upper=2)
    results = [
        box,
        pareto.minimize(lambda x: [x @ x], [1, 1], constraints=box),
        pareto.pareto_front(lambda x: [x[0], 2 - x[0] + x[1]], box, n=3, seed=0),
        pareto.compete(lambda x: [x @ x, (x - 1) @ (x - 1)], [0, 0], epsilon=[1]),
        common_descent([[1.0, 1.0], [1.0, -1.0]]),
    ]
    torch.save(results, folder / "results.pt")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
