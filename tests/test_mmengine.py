"""`MGDAHook` in MMEngine's `Runner`, from a config file, against the plain loop."""

import functools
import json

import pytest
import torch
from mmengine import Config
from mmengine.model import BaseModel
from mmengine.optim.optimizer import amp_optimizer_wrapper
from mmengine.registry import DATASETS, MODELS
from mmengine.runner import Runner

from tests.reference import ROOT, Net, batches, check_parameters, close
from torch_mgda import MGDAOptimizer

STEPS = 8
RECIPE = (ROOT / "docs/how-to/mmengine.md").read_text().split("```python")[1].split("```")[0]
CONFIG = f"""{RECIPE}
model = dict(type="Detector")
train_dataloader = dict(
    dataset=dict(type="Rows"),
    batch_size=8,
    sampler=dict(type="DefaultSampler", shuffle=False),
    collate_fn=dict(type="default_collate"),
)
train_cfg = dict(by_epoch=True, max_epochs=4)
optim_wrapper = dict(
    optimizer=dict(type="SGD", lr=0.02, momentum=0.9),
    paramwise_cfg=dict(bias_lr_mult=1.0),
    clip_grad=dict(max_norm=5.0),
)
param_scheduler = dict(type="ExponentialLR", gamma=0.9, by_epoch=False)
log_level = "ERROR"
"""


@DATASETS.register_module(force=True)
class Rows(torch.utils.data.TensorDataset):
    def __init__(self):
        super().__init__(torch.cat(batches(2)))


@MODELS.register_module(force=True)
class Detector(BaseModel):
    """It has a list of losses, one that is not reduced, a constant one and a metric."""

    def __init__(self):
        super().__init__()
        self.net = Net()

    def forward(self, x, mode):
        a, b, c = self.net.losses(x).values()
        others = {"acc": (a + c).exp(), "loss_absent": torch.zeros(())}
        return {"loss_cls": [a, c], "loss_bbox": b.expand(3), **others}


@MODELS.register_module(force=True)
class OwnParser(Detector):
    def parse_losses(self, losses):
        _, logged = super().parse_losses(losses)
        return self.total(logged["loss_cls"], logged["loss_bbox"]), logged

    def total(self, first, second):
        return first + 0.1 * second


def plain_loop(factor=1.0, **options):
    net = Net()
    sgd = torch.optim.SGD(net.parameters(), 0.02, momentum=0.9)
    optimizer = MGDAOptimizer.balanced(sgd, **options)
    for step, x in enumerate(batches(2) * (STEPS // 2)):
        optimizer.param_groups[0]["lr"] = 0.02 * 0.9**step
        a, b, c = net.losses(x).values()
        optimizer.zero_grad()
        optimizer.combine({"loss_cls": a + c, "loss_bbox": factor * b}).backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 5.0)
        optimizer.step()
    return net


@pytest.fixture
def runner(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")  # for MMEngine's own objects
    monkeypatch.setattr("mmengine.runner.runner.collect_env", dict)  # it takes seconds
    monkeypatch.setattr("mmengine.runner.runner.set_multi_processing", lambda **_: None)
    (tmp_path / "config.py").write_text(CONFIG)

    def build(mgda=None, **changes):
        config = Config.fromfile(tmp_path / "config.py")
        config.custom_hooks[0].update(mgda=mgda, interval=STEPS)
        config.merge_from_dict({"work_dir": str(tmp_path), **changes})
        return Runner.from_cfg(config)

    return build


def test_equals_the_plain_loop_and_logs(runner, tmp_path):
    options = {"every": 3, "priority": {"loss_cls": 2}}
    run = runner(options)
    check_parameters(run.train(), plain_loop(**options))
    report = run.optim_wrapper.optimizer.report
    assert report.tasks == ("loss_cls", "loss_bbox", "loss_absent")
    lines = next(tmp_path.glob("*/vis_data/scalars.json")).read_text().splitlines()
    (logged,) = [json.loads(line) for line in lines if "mgda" in line]
    close(logged["mgda/weight/loss_bbox"], report.weights[1])
    assert "parse_losses" not in vars(run.model)


def test_accumulation(runner):
    changes = {"optim_wrapper.accumulative_counts": 2, "train_dataloader.batch_size": 4}
    halves = runner({"every": 3}, **changes, param_scheduler=None).train()
    check_parameters(halves, runner({"every": 3}, param_scheduler=None).train())


@pytest.fixture
def amp(monkeypatch):
    """MMEngine allows it only on an accelerator, so the CPU's scaler stands in."""
    scaler = functools.partial(torch.amp.GradScaler, "cpu")
    monkeypatch.setattr(amp_optimizer_wrapper, "is_cuda_available", lambda: True)
    monkeypatch.setattr(amp_optimizer_wrapper, "GradScaler", scaler)
    return {"optim_wrapper.type": "AmpOptimWrapper", "optim_wrapper.dtype": "bfloat16"}


def test_mixed_precision(runner, amp):
    run = runner({"every": 3}, **amp)
    check_parameters(run.train(), plain_loop(every=3), 0.03)
    assert run.optim_wrapper.loss_scaler.get_scale() == 2**16


@pytest.mark.parametrize("how", ["config", "by hand", "with a scaler"])
def test_resuming_between_measurements(runner, amp, how, tmp_path):
    options, path = amp if how == "with a scaler" else {}, str(tmp_path / "epoch_2.pth")
    unbroken = runner({"every": 3}, **options).train()
    resumed = runner({"every": 3}, **options, resume=True, load_from=path)
    if how == "by hand":
        resumed.resume(path)
    check_parameters(resumed.train(), unbroken, 0)


def test_a_parser_of_the_models_own(runner, monkeypatch):
    check_parameters(runner(model={"type": "OwnParser"}).train(), plain_loop(0.1))
    monkeypatch.setattr(OwnParser, "total", lambda _, first, second: first * second)
    with pytest.raises(ValueError, match="no weighted sum"):
        runner(model={"type": "OwnParser"}).train()
