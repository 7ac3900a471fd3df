"""Rules as values: ours against their references, and the manual's own rule in every stack."""

import copy
import functools

import lightning.pytorch as pl
import pytest
import torch
from torchjd.aggregation import IMTLG
from transformers import TrainingArguments

from tests.reference import (
    Net,
    batches,
    check_parameters,
    close,
    flatten,
    own_rule,
    per_task,
    train,
)
from tests.rules import dense
from tests.test_optimizer import saved_and_loaded
from torch_mgda import MGDAOptimizer, rules
from torch_mgda.lightning import ConfiguredOptimizer, combine
from torch_mgda.transformers import MGDATrainer

DATA = batches(10, 16)
INNER = {"peak": torch.optim.Adam, "curvature": torch.optim.SGD}


@pytest.mark.parametrize("every", [1, 3])
def test_mgda_is_its_reference(every):
    def build(params):
        return MGDAOptimizer(torch.optim.Adam(params, 0.01), rule=rules.MGDA(every=every))

    dense.follow(dense.PlainMGDA(every), build, 10)


@pytest.mark.parametrize("heads", INNER)
def test_auto_is_its_reference(heads):
    def build(params):
        return MGDAOptimizer(INNER[heads](params, 0.01), rule=rules.Auto())

    ages = [report.age for report in dense.follow(dense.Auto(heads), build, 120)]
    assert max(ages) > 8


def test_the_keywords_only_build_a_rule():
    adam = torch.optim.Adam(Net().parameters())
    assert MGDAOptimizer(adam, normalize="loss", every=2).rule == rules.MGDA(
        "min_norm", "loss", every=2
    )
    assert MGDAOptimizer.auto(adam).rule == rules.Auto(heads="peak")
    with pytest.raises(ValueError, match=r"\['every'\] would describe a rule"):
        MGDAOptimizer(adam, rule=rules.MGDA(), every=2)
    with pytest.raises(TypeError, match="instance of a Rule"):
        MGDAOptimizer(adam, rule=rules.MGDA)


def start(seed=0):
    model = Net(seed)
    return model, MGDAOptimizer(torch.optim.SGD(model.parameters(), 0.05), rule=own_rule())


@functools.cache
def by_hand():
    """TorchJD's IMTL-G on the trunk, and its weights on a plain weighted sum."""
    model = Net()
    sgd, trunk = torch.optim.SGD(model.parameters(), 0.05), list(model.trunk.parameters())
    for step, x in enumerate(DATA):
        losses = model.losses(x)
        if step % 4 == 0:
            rows = torch.stack([flatten(row, trunk) for row in per_task(losses, trunk)])
            weights = torch.linalg.lstsq(rows.T, IMTLG()(rows)).solution.float()
        sgd.zero_grad()
        (weights @ torch.stack(list(losses.values()))).backward()
        sgd.step()
    return model


def test_own_rule_in_a_plain_loop():
    check_parameters(train(*start(), DATA), by_hand())


@pytest.mark.parametrize("half", [False, True])
def test_own_rule_with_accumulation_and_a_scaler(half):
    (model, optimizer), scaler = start(), torch.amp.GradScaler("cpu", 256.0)
    for whole in DATA:
        optimizer.zero_grad()
        for x in whole.chunk(2):
            with torch.autocast("cpu", torch.float16, half):
                scaler.scale(optimizer.combine(model.losses(x)) / 2).backward()
        scaler.step(optimizer)
        scaler.update()
    check_parameters(model, by_hand(), 3e-3 if half else 1e-5)


def test_own_rule_resumes_between_measurements():
    (model, optimizer), (resumed, second) = start(), start(1)
    resumed.load_state_dict(train(model, optimizer, DATA[:6]).state_dict())
    second.load_state_dict(saved_and_loaded(optimizer.state_dict()))
    check_parameters(train(resumed, second, DATA[6:]), by_hand())
    check_parameters(train(*copy.deepcopy((model, optimizer)), DATA[6:]), by_hand())


def test_own_rule_under_lightning():
    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Net()

        def training_step(self, x):
            return combine(self, self.net.losses(x))

        def configure_optimizers(self):
            sgd = "torch.optim.SGD", {"lr": 0.05}
            return ConfiguredOptimizer(self.parameters(), *sgd, rule=own_rule())

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(max_epochs=1, accelerator="cpu", accumulate_grad_batches=2, **quiet)
    trainer.fit(module := Module(), torch.utils.data.DataLoader(torch.cat(DATA), 8))
    check_parameters(module, by_hand())


def test_own_rule_under_the_trainer(tmp_path):
    class Trainer(MGDATrainer):
        def compute_losses(self, model, inputs):
            return model.losses(inputs["x"])

    settings = {"optim": "sgd", "learning_rate": 0.05, "lr_scheduler_type": "constant"}
    settings |= {"train_sampling_strategy": "sequential", "max_grad_norm": 0, "use_cpu": True}
    arguments = TrainingArguments(tmp_path, 16, max_steps=len(DATA), report_to=[], **settings)
    rows = [{"x": x} for x in torch.cat(DATA)]
    Trainer(model := Net(), arguments, train_dataset=rows, rule=own_rule()).train()
    check_parameters(model, by_hand())


def test_a_rule_sees_each_taken_step_once():
    class Counting(rules.Rule):
        def init(self):
            return {"seen": []}

        def weigh(self, state, measurement):
            return rules.Weights(dict.fromkeys(measurement.tasks, 1), heads=None), state

        def advance(self, state, losses):
            return {"seen": [*state["seen"], losses["a"]]}

    model = Net()
    optimizer = MGDAOptimizer(torch.optim.SGD(model.parameters(), 0.0), rule=Counting())
    optimizer.combine(model.losses(DATA[0])).backward()  # never stepped
    with pytest.warns(RuntimeWarning, match="Skipping"):
        train(model, optimizer, [DATA[1], DATA[2] * torch.nan, DATA[3]])
    expected = [model.losses(DATA[n])["a"].item() for n in (1, 3)]
    close(optimizer.state_dict()["mgda"]["state"]["seen"], expected)


def test_a_rule_that_forgets_a_task_is_named():
    class Forgetful(rules.Rule):
        def weigh(self, state, measurement):
            return rules.Weights({"a": 1.0}), state

    model = Net()
    with pytest.raises(ValueError, match=r"Forgetful.weigh gave no weight for \['b', 'c'\]"):
        train(model, MGDAOptimizer(torch.optim.SGD(model.parameters()), rule=Forgetful()), DATA)


@pytest.mark.parametrize("mode", ["exact", "sketch", "features"])
def test_in_an_ordinary_weighted_sum_tensors_outside_the_optimizer_are_weighted_too(mode):
    model, sketch = Net(), 2**16 if mode == "sketch" else None
    held = [*model.trunk[2].parameters(), *model.heads.a.parameters()]
    optimizer = MGDAOptimizer(torch.optim.SGD(held), rule=own_rule(), sketch=sketch)
    for x in DATA[:2]:
        model.zero_grad()
        outputs, features = model(x)
        losses = [output.square().mean() for output in outputs.values()]
        at = features if mode == "features" else None
        optimizer.combine(losses, features=at).backward(retain_graph=True)
        total = optimizer.report.weights.float() @ torch.stack(losses)
        for param, expected in zip(model.parameters(), per_task([total], [*model.parameters()])[0]):
            close(param.grad, expected)
        optimizer.step()
