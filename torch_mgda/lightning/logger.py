"""The callback that logs the optimizer's report."""

import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import torch

from ..graph.tasks import Losses
from ..reporting.conflicts import Conflicts
from ..reporting.logged import metrics_of
from ..reporting.report import Report
from ..rules.papers.mgda import MGDA
from .base import ReportCallback

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOMINANT_SHARE = 0.95


class ParetoStationarityLogger(ReportCallback):
    """Logs the optimizer's report every `log_every_n_steps` steps, and at least once an epoch.

    The keys begin with `mgda/`, and are listed at the top of this page of the reference.

    Args:
        prog_bar: show the stationarity in the progress bar and, given `batches`, the signal.
        heat_map: after each epoch, send `mgda/cosines` and, given `batches`, `mgda/conflicts` to
            the loggers that take figures.
        warn_after: warn once if one task holds 95% of the weight for this many steps; None not to.
            Under `balanced`, `limits` or `primary` that is no fault, and there is no warning.
        batches: after each epoch, run `measure_conflicts` on these, and log `mgda/signal` with its
            error. Under `sketch` that keeps 32 MiB, and under `features` it compares the tasks on
            the trunk's last layer.
        losses: `losses(module, batch)` returns the losses of one of `batches`.
        optimizer_index: which of the trainer's optimizers; by default, the first of ours.
            With index i, the keys begin with `mgda<i>`.
    """

    def __init__(
        self,
        *,
        prog_bar: bool = False,
        heat_map: bool = True,
        warn_after: int | None = 50,
        batches: Iterable[Any] | None = None,
        losses: Callable[[Any, Any], Losses] | None = None,
        optimizer_index: int | None = None,
    ) -> None:
        super().__init__(batches, losses, optimizer_index)
        self.prog_bar, self.heat_map, self.warn_after = prog_bar, heat_map, warn_after
        self._prefix = "mgda" if optimizer_index is None else f"mgda{optimizer_index}"
        self._dominant: tuple[str, int] | None = None  # which task, and since which step
        self._logged_epoch = -1

    @property
    def state_key(self) -> str:
        return f"{type(self).__name__}/{self._prefix}"

    def _reads_this_step(self, trainer: Any) -> bool:
        is_last_chance = trainer.is_last_batch and self._logged_epoch != trainer.current_epoch
        return is_last_chance or _is_logging_step(trainer)

    def _on_step(self, trainer: Any, report: Report) -> None:
        if not self._reads_this_step(trainer):
            return
        self._logged_epoch = trainer.current_epoch
        optimizer = self._optimizer(trainer)
        limits = getattr(optimizer, "limits", {})
        self._log(trainer, metrics_of(report, limits, self._prefix))
        if self.prog_bar:
            trainer.progress_bar_metrics["stationarity"] = report.stationarity
        rule, primary = (getattr(optimizer, name, None) for name in ("rule", "primary"))
        if isinstance(rule, MGDA) and primary is None and not limits:
            self._watch_dominance(trainer, report)

    def _on_averaged(self, trainer: Any, conflicts: Conflicts, report: Report) -> None:
        metrics = {
            "signal": report.signal,
            "signal_error": report.signal_error,
            "averaged/stationarity": report.stationarity,
            "averaged/min_norm": report.min_norm,
        }
        self._log(trainer, {f"{self._prefix}/{name}": x for name, x in metrics.items()})
        if self.prog_bar:
            trainer.progress_bar_metrics["signal"] = metrics["signal"]
        if self.heat_map and not self._send(trainer, "conflicts", conflicts.plot):
            self._say(
                trainer,
                "no figures",
                "No logger of this trainer takes figures, so the picture of the conflicts is not "
                "logged. Add a TensorBoardLogger, or pass heat_map=False.",
            )

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        super().on_train_epoch_end(trainer, pl_module)
        if self.heat_map and (report := self._optimizer(trainer).report):
            self._send(trainer, "cosines", report.plot)

    def _send(self, trainer: Any, name: str, plot: Callable[[], "Figure"]) -> bool:
        """Whether any logger has taken the figure."""
        loggers = trainer.loggers if trainer.is_global_zero else ()
        key = f"{self._prefix}/{name}"
        taken = [_log_figure(logger, key, plot, _logged_step(trainer)) for logger in loggers]
        return any(taken)

    def _log(self, trainer: Any, metrics: dict[str, float]) -> None:
        trainer.callback_metrics.update(
            {key: torch.tensor(value) for key, value in metrics.items()}
        )
        for logger in trainer.loggers:
            logger.log_metrics(metrics, step=_logged_step(trainer))

    def _watch_dominance(self, trainer: Any, report: Report) -> None:
        task = report.tasks[int(report.shares.argmax())]
        # Among gradients that all but coincide, it does not matter which one has the weight.
        if not (report.shares.max() >= DOMINANT_SHARE and report.worst_cosine < 0.99):
            self._dominant = None
        elif self._dominant is None or self._dominant[0] != task:
            self._dominant = task, trainer.global_step
        elif (
            self.warn_after is not None
            and trainer.global_step - self._dominant[1] >= self.warn_after
        ):
            if trainer.is_global_zero:
                warnings.warn(
                    f"Task {task!r} has held nearly all the weight for {self.warn_after} steps, so "
                    "the others barely steer the shared parameters. Use normalize='l2' with "
                    "method='min_norm' (the defaults), which ignore the losses' scales.",
                    stacklevel=1,
                )
            self.warn_after = None


def _log_figure(logger: Any, key: str, plot: Callable[[], "Figure"], step: int) -> bool:
    experiment = getattr(logger, "experiment", None)
    if hasattr(experiment, "add_figure"):  # TensorBoard
        logger.experiment.add_figure(key, plot(), step)
    elif hasattr(logger, "log_image"):  # Weights & Biases
        logger.log_image(key, [plot()], step)
    elif hasattr(experiment, "log_figure") and hasattr(logger, "run_id"):  # MLflow
        logger.experiment.log_figure(logger.run_id, plot(), f"{key}/{step:08}.png")
    elif hasattr(experiment, "log_figure"):  # Comet
        logger.experiment.log_figure(figure_name=key, figure=plot(), step=step)
    else:
        return False
    return True


# Lightning has no public way to these two; its own loops and callbacks use the same attributes.


def _is_logging_step(trainer: Any) -> bool:
    return bool(trainer._logger_connector.should_update_logs)


def _logged_step(trainer: Any) -> int:
    return int(trainer.fit_loop.epoch_loop._batches_that_stepped)
