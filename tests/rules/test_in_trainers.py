"""Rules and goals under Lightning and the Trainer, against a loop written out."""

import warnings
from functools import partial

import lightning.pytorch as pl
import pytest
import torch
from transformers import Trainer, TrainingArguments

from benchmarks import grpo
from tests.reference import Net, batches, check_parameters, own_rule
from tests.rules import test_validation
from tests.rules.test_interface import DATA, by_hand
from torch_mgda.lightning import ConfiguredOptimizer, combine
from torch_mgda.transformers import MGDAMixin, MGDATrainer

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
IN_ORDER = {"train_sampling_strategy": "sequential", "max_grad_norm": 0, "use_cpu": True}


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

    trainer = pl.Trainer(max_epochs=1, accelerator="cpu", accumulate_grad_batches=2, **QUIET)
    trainer.fit(module := Module(), torch.utils.data.DataLoader(torch.cat(DATA), 8))
    check_parameters(module, by_hand())


def test_own_rule_under_the_trainer(tmp_path):
    class Own(MGDATrainer):
        def compute_losses(self, model, inputs):
            return model.losses(inputs["x"])

    settings = {"optim": "sgd", "learning_rate": 0.05, "lr_scheduler_type": "constant"}
    settings |= IN_ORDER
    arguments = TrainingArguments(tmp_path, 16, max_steps=len(DATA), report_to=[], **settings)
    rows = [{"x": x} for x in torch.cat(DATA)]
    Own(model := Net(), arguments, train_dataset=rows, rule=own_rule()).train()
    check_parameters(model, by_hand())


def test_the_adapters_recommend_balanced_once_if_no_rule_is_given(tmp_path):
    def warnings_of(build):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            build()
        return sum("balanced is recommended" in str(warning.message) for warning in said)

    arguments = TrainingArguments(tmp_path, report_to=[], use_cpu=True)
    for options, expected in (({}, 1), ({"rule": "auto"}, 0), ({"rule": "balanced"}, 0)):
        assert warnings_of(partial(MGDATrainer, Net(), arguments, **options)) == expected
        assert warnings_of(partial(ConfiguredOptimizer, Net().parameters(), **options)) == expected


class Watched(Net):
    """It has a BatchNorm layer beside its outputs, which counts the batches that it learns from."""

    def __init__(self):
        super().__init__()
        self.norm = torch.nn.BatchNorm1d(5, affine=False)

    def forward(self, x):
        self.norm(x)
        return super().forward(x)


def check_validation(model, data):
    check_parameters(model, test_validation.train(*test_validation.start(), data), 1e-4)
    assert model.norm.num_batches_tracked == 2 * len(data)


def test_lightning_draws_the_validation_batches():
    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Watched()

        def training_step(self, x):
            losses, held_out = test_validation.losses_of(self.net, x), [test_validation.HELD_OUT]
            return combine(
                self, losses, held_out=held_out, held_out_loss=lambda x: self.net.losses(x)["a"]
            )

        def configure_optimizers(self):
            adam = "torch.optim.Adam", {"lr": 0.01}
            goals = test_validation.GOALS
            return ConfiguredOptimizer(self.parameters(), *adam, rule="balanced", options=goals)

    data = batches(30, 16)
    trainer = pl.Trainer(max_epochs=1, accelerator="cpu", accumulate_grad_batches=2, **QUIET)
    trainer.fit(module := Module(), torch.utils.data.DataLoader(torch.cat(data), 8))
    check_validation(module.net, data)


def test_the_mixin_draws_the_validation_batches(tmp_path):
    class Summing(Trainer):
        def compute_loss(self, model, inputs, **_):
            a, b, c = test_validation.losses_of(model, inputs["x"]).values()
            return a + b + c

    class Own(MGDAMixin, Summing):
        def name_terms(self, inputs):
            return [*"abc"]

    data, settings = batches(30, 16), {"learning_rate": 0.01, "lr_scheduler_type": "constant"}
    settings |= IN_ORDER | {"gradient_accumulation_steps": 2, "remove_unused_columns": False}
    Own(
        model := Watched(),
        TrainingArguments(tmp_path, 8, max_steps=len(data), report_to=[], **settings),
        train_dataset=[{"x": x} for x in torch.cat(data)],
        mgda=test_validation.GOALS,
        held_out=[{"x": test_validation.HELD_OUT}],
    ).train()
    check_validation(model, data)


def test_a_limit_in_grpo_is_on_the_kl_that_the_trainer_logs(tmp_path):
    trainer = grpo.build(grpo.Job("dapo", True, 0, limit=0.001, steps=12), str(tmp_path))
    trainer.train()
    logs = [log for log in trainer.state.log_history if "kl" in log]
    assert all(log["mgda/limit_is_on_bare_term/kl"] for log in logs)
    # The trainer averages over each micro-batch's tokens, and its loss over the whole batch's.
    assert logs[-1]["mgda/loss/kl"] == pytest.approx(logs[-1]["kl"], rel=0.3)
    assert logs[-1]["mgda/weight/kl"] > logs[2]["mgda/weight/kl"]
