"""The manual's own rule, under Lightning and the Trainer."""

import warnings
from functools import partial

import lightning.pytorch as pl
import torch
from transformers import TrainingArguments

from tests.reference import Net, check_parameters, own_rule
from tests.rules.test_interface import DATA, by_hand
from torch_mgda.lightning import ConfiguredOptimizer, combine
from torch_mgda.transformers import MGDATrainer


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
