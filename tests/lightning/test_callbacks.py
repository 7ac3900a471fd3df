import csv
import os
import subprocess
import sys
import warnings
from unittest import mock

import lightning.pytorch as pl
import pytest
import pytorch_lightning
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.reference import ROOT, Net, batches, check_parameters, close
from torch_mgda import MGDAOptimizer, Report, measure_stationarity
from torch_mgda.lightning import ParetoStationarityLogger, ParetoStationarityStopping

DATA = batches(8)


class Steps:
    def __init__(self, manual=False, **options):
        super().__init__()
        self.net, self.options, self.automatic_optimization = Net(), options, not manual

    def training_step(self, x):
        optimizer = self.optimizers()
        if self.automatic_optimization:
            return optimizer.combine(self.net.losses(x))
        optimizer.zero_grad()
        self.manual_backward(optimizer.combine(self.net.losses(x)))
        optimizer.step()
        return self.lr_schedulers().step()

    def configure_optimizers(self):
        optimizer, schedule = optimizer_for(self.net, **self.options)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class Module(Steps, pl.LightningModule):
    pass


class OldModule(Steps, pytorch_lightning.LightningModule):
    pass


def optimizer_for(net, **options):
    optimizer = MGDAOptimizer(torch.optim.SGD(net.parameters(), 0.05, momentum=0.5), **options)
    return optimizer, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)


def fit(module, data=DATA, package=pl, ckpt_path=None, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = package.Trainer(
        **{"max_epochs": 1, "accelerator": "cpu", "enable_model_summary": False} | quiet | options
    )
    trainer.fit(module, data_loader(data), ckpt_path=ckpt_path)
    return trainer


def data_loader(data):
    return torch.utils.data.DataLoader(data, batch_size=None)


def plain_loop(data=DATA, count=1, clip=None, autocast=False):
    net = Net()
    optimizer, schedule = optimizer_for(net)
    for start in range(0, len(data), count):
        optimizer.zero_grad()
        for x in data[start : start + count]:
            with torch.autocast("cpu", enabled=autocast):
                total = optimizer.combine(net.losses(x))
            (total / count).backward()
        if clip:
            torch.nn.utils.clip_grad_norm_(net.parameters(), clip)
        optimizer.step()
        schedule.step()
    return net


@pytest.mark.parametrize(("package", "module"), [(pl, Module), (pytorch_lightning, OldModule)])
@pytest.mark.parametrize(
    ("options", "by_hand"),
    [
        ({}, {}),
        ({"gradient_clip_val": 0.1}, {"clip": 0.1}),
        ({"accumulate_grad_batches": 3}, {"count": 3}),
        ({"precision": "bf16-mixed"}, {"autocast": True}),
    ],
)
def test_equals_the_plain_loop(package, module, options, by_hand):
    model, callbacks = module(), [ParetoStationarityLogger(), ParetoStationarityStopping()]
    trainer = fit(model, package=package, callbacks=callbacks, log_every_n_steps=1, **options)
    check_parameters(model, plain_loop(**by_hand))
    close(trainer.callback_metrics["mgda/stationarity"], trainer.optimizers[0].report.stationarity)


def test_manual_optimisation():
    model = Module(manual=True)
    trainer = fit(model, callbacks=[ParetoStationarityLogger()], log_every_n_steps=1)
    check_parameters(model, plain_loop())
    assert "mgda/weight/a" in trainer.callback_metrics


def test_accumulating_per_task_gradients():
    class Accumulating(Module):
        def training_step(self, x, index):
            return self.optimizers().combine(self.net.losses(x), accumulate=index % 2 == 0)

    model = Accumulating()
    fit(model, accumulate_grad_batches=2)
    check_parameters(model, plain_loop([torch.cat(DATA[i : i + 2]) for i in range(0, 8, 2)]))


def test_resuming_keeps_the_run_and_the_patience(tmp_path):
    options, path = {"normalize": "decrease", "delta": 0.1}, tmp_path / "last.ckpt"
    unbroken, resumed = Module(**options), Module(**options)
    fit(unbroken, max_epochs=5, callbacks=[ParetoStationarityStopping(1, patience=11)])
    fit(Module(**options), callbacks=[ParetoStationarityStopping(1, patience=11)]).save_checkpoint(
        path
    )
    trainer = fit(
        resumed, ckpt_path=path, max_epochs=5, callbacks=[ParetoStationarityStopping(1, 11)]
    )
    assert trainer.global_step == 11
    check_parameters(resumed, unbroken, 0)
    stored = torch.load(path, weights_only=True)["callbacks"]
    assert stored == {"ParetoStationarityStopping/steps/None": {"version": 1, "streak": 8}}


def test_logs_to_csv_and_tensorboard(tmp_path):
    loggers = [
        pl.loggers.CSVLogger(tmp_path, "csv"),
        pl.loggers.TensorBoardLogger(tmp_path, "board"),
    ]
    callbacks = [ParetoStationarityLogger(prog_bar=True), pl.callbacks.LearningRateMonitor()]
    trainer = fit(Module(), logger=loggers, callbacks=callbacks, log_every_n_steps=4)
    report = trainer.optimizers[0].report
    expected = {
        f"mgda/{n}": getattr(report, n)
        for n in ("stationarity", "min_norm", "update_norm", "worst_cosine")
    }
    for task, weight, norm in zip("abc", report.weights, report.norms):
        expected |= {f"mgda/weight/{task}": weight, f"mgda/grad_norm/{task}": norm}
    with open(f"{loggers[0].log_dir}/metrics.csv") as file:
        rows = list(csv.DictReader(file))
    events = EventAccumulator(loggers[1].log_dir).Reload()
    for key, value in expected.items():
        assert (
            [row["step"] for row in rows if row[key]]
            == [row["step"] for row in rows if row["lr-MGDAOptimizer"]]
            == ["3", "7"]
        )
        close(float(rows[-1][key]), value)
        close(events.Scalars(key)[-1].value, value)
    assert events.Tags()["images"] == ["mgda/cosines"]
    assert trainer.progress_bar_metrics["stationarity"] == report.stationarity


def test_the_report_is_read_on_no_other_steps_but_the_last_of_a_short_epoch():
    reads = []
    callbacks = [ParetoStationarityLogger(prog_bar=True)]
    with mock.patch.object(Report, "update_norm", property(lambda _: reads.append(1) or 0.0)):
        trainer = fit(Module(), callbacks=callbacks, log_every_n_steps=99, max_epochs=2)
    assert len(reads) == 2
    assert trainer.progress_bar_metrics["stationarity"] == trainer.optimizers[0].report.stationarity


@pytest.mark.parametrize(("normalize", "count"), [([1, 1, 1e4], 1), ("l2", 0)])
def test_warns_once_of_a_dominant_task(normalize, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(
            Module(normalize=normalize),
            callbacks=[ParetoStationarityLogger(warn_after=2)],
            log_every_n_steps=1,
        )
    assert (
        sum("'c' has held" in str(w.message) and "normalize='l2'" in str(w.message) for w in caught)
        == count
    )


def test_the_averaged_measure_logs_stops_and_leaves_the_run_alone():
    probe = {"batches": DATA[:3], "losses": lambda module, x: module.net.losses(x)}
    model, callbacks = (
        Module(),
        [ParetoStationarityLogger(**probe), ParetoStationarityStopping(1, 2, **probe)],
    )
    trainer = fit(model, callbacks=callbacks, max_epochs=9)
    check_parameters(model, plain_loop(DATA * 2), 0)
    expected = measure_stationarity(model, model.net.losses, DATA[:3])
    close(trainer.callback_metrics["mgda/averaged/stationarity"], expected.stationarity)


def test_does_not_stop_above_the_threshold():
    assert fit(Module(), callbacks=[ParetoStationarityStopping(1e-3, 1)]).global_step == len(DATA)


@pytest.mark.parametrize("callback", [ParetoStationarityLogger, ParetoStationarityStopping])
def test_says_what_is_missing(callback):
    class Summing(Module):
        def training_step(self, x):
            return sum(self.net.losses(x).values())

    class Bare(Summing):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    with pytest.warns(UserWarning, match="combine was never called"):
        fit(Summing(), callbacks=[callback()])
    with pytest.raises(TypeError, match="no MGDAOptimizer"):
        fit(Bare(), callbacks=[callback()])
    with pytest.raises(ValueError, match="both batches and losses"):
        callback(batches=DATA)


def test_ddp():
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
    }
    run = subprocess.run(
        [sys.executable, __file__], env=environment, capture_output=True, text=True, timeout=200
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("equal to one process") == 4


if __name__ == "__main__":  # Lightning starts this file again for the second rank
    expected = plain_loop(DATA[:5])
    rank = int(os.environ.get("LOCAL_RANK", 0))
    for strategy in ("ddp", "ddp_find_unused_parameters_true"):
        model, halves = Module(), [x.chunk(2)[rank] for x in DATA]
        callbacks = [ParetoStationarityLogger(), ParetoStationarityStopping(1, patience=5)]
        fit(
            model,
            halves,
            strategy=strategy,
            devices=2,
            use_distributed_sampler=False,
            callbacks=callbacks,
        )
        check_parameters(model, expected)
        print("equal to one process", flush=True)
