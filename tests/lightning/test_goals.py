import lightning.pytorch as pl
import pytest
import torch

from tests.reference import Net, batches, check_parameters, train
from torch_mgda import MGDAOptimizer
from torch_mgda.lightning import ConfiguredOptimizer, ParetoStationarityLogger, combine

GOALS = {"limits": {"c": 5.0}, "priority": {"a": 1e-4}}


class Module(pl.LightningModule):
    def __init__(self, rule):
        super().__init__()
        self.net, self.rule = Net(), rule

    def training_step(self, x):
        if self.global_step == 4:
            self.optimizers().limits = {"c": 0.01}
        return combine(self, self.net.losses(x))

    def configure_optimizers(self):
        return ConfiguredOptimizer(self.parameters(), options=GOALS, rule=self.rule)


@pytest.mark.filterwarnings("error:.*nearly all the weight")
@pytest.mark.parametrize("rule", ["balanced", "auto"])
def test_goals_act_as_in_a_plain_loop_and_are_logged(rule):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    callbacks, data = [ParetoStationarityLogger(warn_after=1)], batches(8)
    trainer = pl.Trainer(
        max_epochs=1, accelerator="cpu", log_every_n_steps=1, callbacks=callbacks, **quiet
    )
    trainer.fit(module := Module(rule), torch.utils.data.DataLoader(data, batch_size=None))

    model = Net()
    optimizer = getattr(MGDAOptimizer, rule)(torch.optim.AdamW(model.parameters()), **GOALS)
    train(model, optimizer, data[:4])
    optimizer.limits = {"c": 0.01}
    check_parameters(module, train(model, optimizer, data[4:]))
    assert trainer.callback_metrics["mgda/limit/c"] == pytest.approx(0.01)
    assert trainer.optimizers[0].summary().binding == ["c"]
