"""What both callbacks do: find the optimizer, read its reports, and measure after each epoch."""

import importlib
import importlib.util
import statistics
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from ..graph.tasks import Losses
from ..held_out import batch_copy
from ..measure.averaged import MEMORY, measure_conflicts
from ..reporting.conflicts import Conflicts
from ..reporting.protocol import Combining
from ..reporting.report import Report
from ..support.extras import needs_extra
from .stages import find_optimizer, prepared

# The signal is level if, over this many epochs at one rate, it and the losses keep these shares.
LEVEL_EPOCHS, LEVEL_SIGNAL, LEVEL_LOSS = 4, 0.8, 0.9
DEPTH = 3  # a LightningModule mostly holds its network as one child
SKETCHED_MEMORY = MEMORY // 4  # an optimizer that sketches is short of memory


class _Epoch(NamedTuple):
    rate: float
    report: Report


_last_measured: "weakref.WeakKeyDictionary[Any, tuple[object, Conflicts]]" = (
    weakref.WeakKeyDictionary()
)
"""By trainer, so that two callbacks with the same batches measure only once."""


def _callback_classes() -> tuple[type, ...]:
    """Each package accepts only its own Callback, so ours derive from all that are installed."""
    packages = ("lightning.pytorch", "pytorch_lightning")
    installed = [name for name in packages if importlib.util.find_spec(name.partition(".")[0])]
    with needs_extra("lightning"):
        return tuple(importlib.import_module(name).Callback for name in installed or packages)


class ReportCallback(*_callback_classes()):  # type: ignore[misc]
    """Finds the optimizer, and passes on each step's report and each epoch's averaged one."""

    def __init__(
        self,
        batches: Iterable[Any] | None,
        losses: Callable[[Any, Any], Losses] | None,
        optimizer_index: int | None,
    ) -> None:
        if (batches is None) != (losses is None):
            raise ValueError("Pass both batches and losses(module, batch), or neither.")
        if isinstance(batches, Iterator):
            raise TypeError("batches is read anew each epoch: pass a list or a DataLoader.")
        self._batches, self._losses, self._optimizer_index = batches, losses, optimizer_index
        self._step = 0
        self._seen: Report | None = None
        self._said: set[str] = set()
        self._epochs: list[_Epoch] = []

    def _on_step(self, trainer: Any, report: Report) -> None:
        raise NotImplementedError

    def _on_averaged(self, trainer: Any, conflicts: Conflicts, report: Report) -> None:
        raise NotImplementedError

    def _optimizer(self, trainer: Any) -> Combining:
        return find_optimizer(trainer, self._optimizer_index, type(self).__name__)

    def _reads_this_step(self, trainer: Any) -> bool:
        """Between measurements, reading the report means waiting for the device."""
        raise NotImplementedError

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._step, self._seen = trainer.global_step, self._optimizer(trainer).report
        _last_measured.pop(trainer, None)

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if trainer.global_step == self._step:  # still accumulating
            return
        self._step = trainer.global_step
        if self._seen is not None and not self._reads_this_step(trainer):
            return
        report = self._optimizer(trainer).report
        if report is None:
            self._say(
                trainer,
                "unused",
                f"{type(self).__name__} has nothing to read, as combine was never called. Return "
                "torch_mgda.lightning.combine(self, losses) from training_step.",
            )
        if report is not None and report is not self._seen:
            self._seen = report
            self._on_step(trainer, report)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._batches is None:
            return
        key = (id(self._batches), self._losses, self._optimizer_index, trainer.global_step)
        if _last_measured.get(trainer, (None,))[0] != key:
            _last_measured[trainer] = key, self._measure(trainer, pl_module, self._batches)
        conflicts = _last_measured[trainer][1]
        report = conflicts.report
        assert report is not None
        self._on_averaged(trainer, conflicts, report)
        rate = float(self._optimizer(trainer).param_groups[0]["lr"])  # type: ignore[attr-defined]
        self._epochs = [*self._epochs, _Epoch(rate, report)][-LEVEL_EPOCHS:]
        if _is_level(self._epochs):
            self._say(
                trainer,
                "level",
                f"The signal has stayed near {report.signal:.2g} for {LEVEL_EPOCHS} epochs at a "
                "constant learning rate: the steps overshoot, and a smaller rate would help every "
                "task. ReduceLROnPlateau can monitor the logger's mgda/signal.",
            )

    def _measure(self, trainer: Any, module: Any, batches: Iterable[Any]) -> Conflicts:
        def losses_of(batch: Any) -> Losses:
            assert self._losses is not None
            with trainer.precision_plugin.train_step_context():
                return self._losses(module, prepared(trainer, module, batch_copy(batch)))

        optimizer = self._optimizer(trainer)
        last = optimizer.report
        mode = last.mode if last else None
        return measure_conflicts(
            module,
            losses_of,
            batches,
            depth=DEPTH,
            shared_params=getattr(optimizer, "shared_params", None),
            process_group=optimizer.process_group,
            features=mode == "features",
            memory=SKETCHED_MEMORY if mode == "sketch" else MEMORY,
        )

    def _say(self, trainer: Any, topic: str, message: str) -> None:
        if topic not in self._said and trainer.is_global_zero:
            warnings.warn(message, stacklevel=1)
        self._said.add(topic)


def _is_level(epochs: list[_Epoch]) -> bool:
    """Whether the steps overshoot: a descent is there to be had, but the run does not get it."""
    if len(epochs) < LEVEL_EPOCHS or len({epoch.rate for epoch in epochs}) > 1:
        return False
    reports = [epoch.report for epoch in epochs]
    if not all(report._signal_beyond_noise > 0 for report in reports):
        return False
    signals = [report._signal for report in reports]
    first, last = (float(report.losses.sum()) for report in (reports[0], reports[-1]))
    has_stayed = statistics.fmean(signals[-2:]) > LEVEL_SIGNAL * statistics.fmean(signals[:2])
    return has_stayed and first - last < (1 - LEVEL_LOSS) * abs(first)
