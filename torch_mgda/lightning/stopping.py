"""The callback that stops a run at a Pareto-stationary point."""

import logging
from collections.abc import Callable, Iterable
from typing import Any, Literal

from ..descent.denoised import LEAST_BATCHES
from ..graph.tasks import Losses
from ..reporting.conflicts import Conflicts
from ..reporting.report import Report
from .base import ReportCallback

STATE_VERSION = 1
LIMIT_TOLERANCE = 0.02  # a loss that is kept at its limit hovers around it
ROUNDING = 1e-12  # the average of a loss that has reached a limit of zero never quite does
NOISELESS = 1e-5  # a signal's error under this is only rounding

log = logging.getLogger("lightning.pytorch.torch_mgda")  # Lightning's handler then shows it


class ParetoStationarityStopping(ReportCallback):
    """Stops all ranks once no direction lowers every loss, `patience` checks in a row.

    With minibatches, pass `"noise"`, `batches` and `losses`: after each epoch it then checks that
    the signal is within two errors of zero. A number is for full-batch training, as noise keeps the
    stationarity high. It never stops while a limit is unmet, and it logs why it has stopped.

    Args:
        threshold: "noise", or the stationarity, from 0 to 1, at or below which a check is passed.
            Without `batches`, that is checked after each measuring step.
        patience: how many checks in a row must be passed.
        batches: check the mean gradients over these batches, after each epoch.
        losses: `losses(module, batch)` returns the losses of one of `batches`.
        optimizer_index: which of the trainer's optimizers; by default, the first of ours.
    """

    def __init__(
        self,
        threshold: float | Literal["noise"] = 0.01,
        patience: int = 3,
        *,
        batches: Iterable[Any] | None = None,
        losses: Callable[[Any, Any], Losses] | None = None,
        optimizer_index: int | None = None,
    ) -> None:
        super().__init__(batches, losses, optimizer_index)
        is_valid = threshold == "noise" if isinstance(threshold, str) else threshold >= 0
        if not (is_valid and patience >= 1):
            raise ValueError(
                f"Need threshold >= 0 or 'noise', and patience >= 1, not {threshold!r}, {patience}."
            )
        if threshold == "noise" and batches is None:
            raise ValueError("'noise' needs batches= and losses=, to tell the signal from noise.")
        self.threshold, self.patience = threshold, patience
        self.streak = 0
        """The checks in a row that have met the threshold."""
        self.reason: str | None = None
        """Why it has stopped the run, if it has."""

    @property
    def state_key(self) -> str:
        unit = "steps" if self._batches is None else "epochs"
        return f"{type(self).__name__}/{unit}/{self._optimizer_index}"

    def _reads_this_step(self, trainer: Any) -> bool:
        return self._batches is None

    def _on_step(self, trainer: Any, report: Report) -> None:
        if self._batches is None and report.age == 0:  # held weights say nothing new
            self._check(trainer, report)

    def _on_averaged(self, trainer: Any, conflicts: Conflicts, report: Report) -> None:
        self._check(trainer, report)

    def _check(self, trainer: Any, report: Report) -> None:
        if obstacle := self._obstacle(trainer, report):
            self._say(trainer, "never", f"ParetoStationarityStopping cannot fire: {obstacle}")
        if self.threshold == "noise":
            met = report._signal_beyond_noise <= 0
            found = f"the signal, {report._signal:.2g} ± {report.signal_error:.2g}, is only noise"
        else:
            met = report.stationarity <= self.threshold
            found = f"the stationarity, {report.stationarity:.2g}, is at most {self.threshold:g}"
        met = met and _limits_are_met(self._optimizer(trainer))
        met = trainer.strategy.reduce_boolean_decision(met, all=True)
        self.streak = self.streak + 1 if met else 0
        if self.streak >= self.patience:
            trainer.should_stop = True
            self.reason = (
                f"Stopping at step {trainer.global_step}: {found} ({self.streak} in a row)."
            )
            if trainer.is_global_zero:
                log.info(self.reason)

    def _obstacle(self, trainer: Any, report: Report) -> str:
        """What will keep every check from passing, if anything."""
        if not report.compared:
            return (
                "the optimizer has not compared the tasks' gradients, so their stationarity is not "
                "known. Pass 'noise', batches= and losses=."
            )
        if self._batches is None:
            return ""
        if 0 < (trainer.max_epochs or 0) < self.patience:
            return f"it needs {self.patience} epochs, and the run has {trainer.max_epochs}."
        if self.threshold != "noise":
            is_noise = report._signal_beyond_noise <= 0
            has_fault = is_noise and report.stationarity > self.threshold
            return "the stationarity is only the batches' noise. Pass 'noise'." if has_fault else ""
        if report.batches < LEAST_BATCHES:
            return f"it needs at least {LEAST_BATCHES} batches, and has {report.batches}."
        if report.signal_error < NOISELESS * report.signal:
            return "the batches have no noise. Pass a number as the threshold."
        return ""

    def state_dict(self) -> dict[str, int]:
        return {"version": STATE_VERSION, "streak": self.streak}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        if state_dict["version"] > STATE_VERSION:
            raise ValueError("This checkpoint comes from a newer torch_mgda. Upgrade to load it.")
        self.streak = state_dict["streak"]


def _limits_are_met(optimizer: Any) -> bool:
    limits = getattr(optimizer, "limits", {})
    found = optimizer.summary().limits if limits else {}
    return all(
        task in found and found[task]["loss"] <= limit + LIMIT_TOLERANCE * abs(limit) + ROUNDING
        for task, limit in limits.items()
    )
