"""Modules as their users write them."""

import lightning.pytorch as pl
import pytest
import torch

from tests.lightning.test_callbacks import DATA, data_loader, fit
from tests.reference import Net, auto, batches, check_parameters, close, train
from torch_mgda import MGDAOptimizer, measure_stationarity
from torch_mgda.lightning import ParetoStationarityLogger, ParetoStationarityStopping, combine


class Shared(pl.LightningModule):
    def __init__(self, **options):
        super().__init__()
        self.net, self.options = Net(), options

    def shared_step(self, x):
        loss = combine(self, self.net.losses(x))
        self.log("loss", loss)
        return loss

    training_step = validation_step = test_step = shared_step

    def configure_optimizers(self):
        return auto(self.net, **self.options)


@pytest.mark.parametrize("stage", ["validate", "test"])
@pytest.mark.parametrize("inference_mode", [True, False])
def test_one_step_function_serves_without_fit(stage, inference_mode):
    module = Shared()
    trainer = pl.Trainer(accelerator="cpu", logger=False, inference_mode=inference_mode)
    (found,) = getattr(trainer, stage)(module, data_loader(DATA[:1]), verbose=False)
    close(found["loss"], sum(module.net.losses(DATA[0]).values()))
    close(combine(Shared(), module.net.losses(DATA[0])), found["loss"])


def test_accumulation_equals_the_large_batch():
    module, expected, data = Shared(), Net(), batches(14, 48)
    trainer = fit(module, [x for whole in data for x in whole.chunk(3)], accumulate_grad_batches=3)
    check_parameters(module, train(expected, auto(expected), data), 1e-4)
    assert trainer.optimizers[0].state_dict()["mgda"]["state"]["schedule"][0] > 1


@pytest.mark.parametrize("listed", [False, True])
def test_a_scheduler_on_the_inner_optimizer(listed):
    class Scheduled(Shared):
        def configure_optimizers(self):
            inner = torch.optim.SGD(self.net.trunk.parameters(), 0.1)
            heads = [torch.optim.SGD(self.net.heads.parameters())] if listed else []
            schedule = {
                "scheduler": torch.optim.lr_scheduler.ExponentialLR(inner, 0.5),
                "interval": "step",
            }
            return {"optimizer": MGDAOptimizer.auto([inner, *heads]), "lr_scheduler": schedule}

    assert fit(Scheduled()).optimizers[0].param_groups[0]["lr"] == 0.1 / 2 ** len(DATA)


def test_the_losses_are_logged_and_held_steps_do_not_stop_the_run():
    callbacks = [ParetoStationarityLogger(), ParetoStationarityStopping(1, patience=3)]
    trainer = fit(Shared(every=3), callbacks=callbacks, log_every_n_steps=1)
    assert trainer.global_step == 7
    logged = [trainer.callback_metrics[f"mgda/loss/{task}"] for task in "abc"]
    close(sum(logged), trainer.callback_metrics["loss"])


def test_the_averaged_measure_prepares_batches_as_training_does():
    class Doubling(Shared):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return 2 * batch

    module, probe = Doubling(), {"batches": DATA[:2], "losses": lambda m, x: m.net.losses(x)}
    trainer = fit(module, callbacks=[ParetoStationarityLogger(**probe)])
    expected = measure_stationarity(module, module.net.losses, [2 * x for x in DATA[:2]])
    close(trainer.callback_metrics["mgda/averaged/stationarity"], expected.stationarity)
