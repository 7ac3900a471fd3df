"""The callbacks with `batches`: the signal, the conflicts' picture, and stopping."""

import logging
import math
from unittest import mock

import lightning.pytorch as pl
import pytest
import torch
from torch import nn

from tests.lightning.test_callbacks import fit
from torch_mgda import MGDAOptimizer, measure_stationarity
from torch_mgda.lightning import (
    ParetoStationarityLogger,
    ParetoStationarityStopping,
    base,
    combine,
)
from torch_mgda.reporting.logged import metrics_of

DATA = list(torch.randn(32, 2, 20, generator=torch.Generator().manual_seed(0)))
PROBE = {"batches": DATA, "losses": lambda module, noise: module.losses(noise)}


class Pulled(pl.LightningModule):
    """Two noisy pulls, towards +1 and -1 in the first coordinate. Both want 0 in the others."""

    def __init__(self, rate=0.01, plateau=False, **options):
        super().__init__()
        self.x = nn.Parameter(torch.ones(20))
        self.rate, self.plateau, self.options = rate, plateau, options

    def losses(self, noise):
        targets = noise + torch.tensor([[2.0], [-2.0]]) * (torch.arange(20) == 0)
        return dict(zip("ab", (self.x - targets).square().sum(1)))

    def training_step(self, noise):
        return combine(self, self.losses(noise))

    def configure_optimizers(self):
        optimizer = MGDAOptimizer.balanced(torch.optim.SGD([self.x], self.rate), **self.options)
        if not self.plateau:
            return optimizer
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0)
        monitored = {"scheduler": plateau, "monitor": "mgda/signal"}
        return {"optimizer": optimizer, "lr_scheduler": monitored}


def test_it_stops_at_the_front_says_why_and_measures_once_for_both(caplog):
    stopping = ParetoStationarityStopping("noise", patience=2, **PROBE)
    callbacks = [ParetoStationarityLogger(prog_bar=True, heat_map=False, **PROBE), stopping]
    logger = logging.getLogger("lightning.pytorch.torch_mgda")
    with (
        mock.patch.object(logger, "handlers", [caplog.handler]),
        mock.patch.object(base, "measure_conflicts", wraps=base.measure_conflicts) as measure,
    ):
        trainer = fit(module := Pulled(), DATA, callbacks=callbacks, max_epochs=9)
    assert 2 < trainer.current_epoch == measure.call_count < 9
    assert module.x[1:].abs().mean() < 0.25
    assert "only noise" in stopping.reason
    assert stopping.reason in caplog.text
    expected = measure_stationarity(module, module.losses, DATA)
    assert trainer.progress_bar_metrics["signal"] == pytest.approx(expected.signal)
    assert trainer.callback_metrics["mgda/signal_error"] == pytest.approx(expected.signal_error)


def test_a_level_signal_asks_for_a_smaller_rate_which_a_scheduler_can_give():
    def last_signal(**options):
        logger = ParetoStationarityLogger(heat_map=False, **PROBE)
        trainer = fit(Pulled(0.3, **options), DATA, callbacks=[logger], max_epochs=5)
        return trainer.callback_metrics["mgda/signal"]

    with pytest.warns(UserWarning, match="smaller rate would help"):
        constant = last_signal()
    assert last_signal(plateau=True) < constant / 4


@pytest.mark.parametrize("threshold", [1.0, "noise"])
def test_it_never_stops_while_a_limit_is_unmet(threshold):
    def epochs(limit):
        stopping = ParetoStationarityStopping(threshold, 1, **PROBE)
        module = Pulled(0.02, limits={"b": limit})
        return fit(module, DATA, callbacks=[stopping], max_epochs=4).current_epoch

    assert epochs(1.0) == 4  # the noise alone gives 20
    assert epochs(60.0) < 4


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"batches": DATA[:2]}, "at least 4 batches"),
        ({"batches": DATA[:1] * 8}, "no noise"),
        ({"patience": 5}, "needs 5 epochs"),
        ({"threshold": 0.001}, "only the batches' noise"),
    ],
)
def test_it_says_if_it_cannot_fire(arguments, reason):
    stopping = ParetoStationarityStopping(**{"threshold": "noise"} | PROBE | arguments)
    with pytest.warns(UserWarning, match=f"cannot fire.*{reason}"):
        fit(Pulled(0.02), DATA, callbacks=[stopping], max_epochs=3)


def test_noise_needs_batches():
    with pytest.raises(ValueError, match="needs batches"):
        ParetoStationarityStopping("noise")


def test_the_picture_is_sent_or_missed_aloud(tmp_path):
    with pytest.warns(UserWarning, match="No logger of this trainer takes figures"):
        fit(Pulled(), DATA[:2], callbacks=[ParetoStationarityLogger(**PROBE)])
    board = pl.loggers.TensorBoardLogger(tmp_path)
    with mock.patch.object(board.experiment, "add_figure") as add_figure:
        fit(Pulled(), DATA[:2], logger=board, callbacks=[ParetoStationarityLogger(**PROBE)])
    assert [call.args[0] for call in add_figure.call_args_list] == [
        "mgda/conflicts",
        "mgda/cosines",
    ]


def test_angles_that_were_not_measured_are_nan_and_stop_nothing():
    class Wide(Pulled):
        def losses(self, noise):
            return (self.x.sum() * torch.linspace(-1, 1, 130) - 1).square()

    with pytest.warns(UserWarning, match="cannot fire.*stationarity is not known"):
        trainer = fit(Wide(1e-4), DATA[:2], callbacks=[ParetoStationarityStopping(1.0, 1)])
    report = trainer.optimizers[0].report
    assert (report.mode, trainer.global_step) == ("norms", 2)
    assert report.cosines[0, 1:].isnan().all()
    assert math.isnan(metrics_of(report, {})["mgda/update_norm"])
