"""Runs of a few hundred steps, on `auto`'s own schedule, and what they store half-way.

At a release, `python -m tests.released_runs tests/data/<commit>` writes the files. The runs are in
float64, so that rounding on another machine cannot move a measurement.
"""

import io
import sys
import tempfile
from pathlib import Path

import lightning.pytorch as pl
import torch
from torch.nn.functional import mse_loss
from transformers import TrainingArguments

from tests.reference import Net, batches
from torch_mgda import History, MGDAOptimizer
from torch_mgda.lightning import ParetoStationarityLogger, combine
from torch_mgda.transformers import MGDATrainer

STEPS, STORED_AT = 300, 149
DATA = [x.double() for x in batches(STEPS, 32)]
INNER = {
    "Adam": lambda params: torch.optim.Adam(params, 0.003),
    "SGD": lambda params: torch.optim.SGD(params, 0.001, momentum=0.9),
}
WRAPPERS = {
    "auto": MGDAOptimizer.auto,
    "auto, priority": lambda inner: MGDAOptimizer.auto(inner, priority={"b": 2}),
    "auto, sketch": lambda inner: MGDAOptimizer.auto(inner, sketch=64),
    "defaults": MGDAOptimizer,
    "every=7": lambda inner: MGDAOptimizer(inner, every=7),
    "every=auto": lambda inner: MGDAOptimizer(inner, every="auto", normalize="tempered"),
}
RUNS = [f"{inner}: {wrapper}" for inner in INNER for wrapper in WRAPPERS]


class Model(Net):
    def __init__(self):
        super().__init__()
        self.double()

    def forward(self, x):
        outputs, scales = super().forward(x)[0], {"a": 1.0, "b": 10.0, "c": 0.1}
        targets = (2 * x).sin() + x.roll(1, 1).abs()
        losses = {t: scales[t] * mse_loss(y, targets[:, : y.shape[1]]) for t, y in outputs.items()}
        return {"losses": losses}


def start(name):
    model, (inner, wrapper) = Model(), name.split(": ")
    return model, WRAPPERS[wrapper](INNER[inner](model.parameters()))


def train(model, optimizer, data):
    """Each step's report."""
    reports = []
    for x in data:
        optimizer.zero_grad()
        optimizer.combine(model(x)["losses"]).backward()
        optimizer.step()
        reports.append(optimizer.report)
    return reports


def outcome(model, reports):
    return {
        "ages": torch.tensor([report.age for report in reports], dtype=torch.int8),
        "weights": torch.stack([report.weights[:3] for report in reports[::-10]]),
        "parameters": torch.nn.utils.parameters_to_vector(model.parameters()).detach(),
    }


class Module(pl.LightningModule):
    def __init__(self, inner):
        super().__init__()
        self.model, self.inner = Model(), inner

    def training_step(self, x):
        return combine(self, self.model(x)["losses"])

    def configure_optimizers(self):
        return MGDAOptimizer.auto(INNER[self.inner](self.parameters()))


def fit(inner, epochs, checkpoint=None):
    trainer = pl.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        precision="64-true",
        accumulate_grad_batches=2,
        callbacks=[ParetoStationarityLogger()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    loader = torch.utils.data.DataLoader(DATA[:200], batch_size=None)
    trainer.fit(Module(inner), loader, ckpt_path=checkpoint)
    return trainer


def train_with_trainer(inner, folder, checkpoint=None):
    arguments = TrainingArguments(
        folder,
        max_steps=200,
        per_device_train_batch_size=32,
        learning_rate=0.003,
        optim={"Adam": "adamw_torch", "SGD": "sgd"}[inner],
        train_sampling_strategy="sequential",
        save_steps=101,
        disable_tqdm=True,
        use_cpu=True,
        report_to=[],
    )
    trainer = MGDATrainer(Model(), arguments, train_dataset=[{"x": x} for x in torch.cat(DATA)])
    trainer.train(resume_from_checkpoint=checkpoint)
    return trainer


def saved(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


def store(folder):
    expected, stored = {}, {}
    for name in RUNS:
        model, optimizer = start(name)
        reports, history = train(model, optimizer, DATA[:STORED_AT]), History(8)
        for report in reports:
            history.record(report)
        print(name, "is stored at age", optimizer.report.age)
        stored[name] = {
            "pickle": saved((model, optimizer, history)),
            "state dicts": saved((model.state_dict(), optimizer.state_dict())),
        }
        expected[name] = outcome(model, reports + train(model, optimizer, DATA[STORED_AT:]))
        expected[f"{name}, report"] = str(reports[-1])
    for inner in INNER:
        (half := fit(inner, 1)).save_checkpoint(folder / f"lightning_{inner}.ckpt")
        print("Lightning", inner, "is stored at age", half.optimizers[0].report.age)
        expected[f"Lightning {inner}"] = fit(inner, 2).lightning_module.state_dict()
        with tempfile.TemporaryDirectory() as run:
            expected[f"Trainer {inner}"] = train_with_trainer(inner, run).model.state_dict()
            files = Path(run, "checkpoint-101").iterdir()
            kept = {f.name: f.read_bytes() for f in files if f.name != "training_args.bin"}
            stored[f"Trainer {inner}"] = kept
    torch.save(expected, folder / "expected.pt")
    torch.save(stored, folder / "stored.pt", pickle_protocol=4)


if __name__ == "__main__":
    from tests import released_runs  # so that pickles name this module, and not __main__

    Path(sys.argv[1]).mkdir(exist_ok=True)
    released_runs.store(Path(sys.argv[1]))
