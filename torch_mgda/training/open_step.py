"""One step's record. Only this file changes it while it is open, and nothing does afterwards."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from torch import Tensor

from ..descent.measurement import Measurement
from ..graph.parameters import Positions, Sharing, trainable_positions
from ..passes.jacobian import Jacobian
from ..passes.losses import LossValues, SentLosses
from ..passes.weighting import ParameterWeights
from ..reporting.report import Report
from ..rules.base import Weights
from ..support.host import Readback
from . import grads


class Solved(NamedTuple):
    """What a measuring backward pass found, less its gradients."""

    report: Report
    state: Any
    measurement: Measurement
    sharing: Sharing
    weights: Weights
    by_parameter: ParameterWeights
    with_gradient: Collection[str]


class ClosedStep(NamedTuple):
    """A step that `step()` has ended. The first six fields are as in `OpenStep`."""

    solved: Solved | None
    losses: list[LossValues | SentLosses]
    tasks: tuple[str, ...]
    weights: Weights
    joint: bool
    suspects: frozenset[str]
    skip_flag: Readback | None
    """Set if it was skipped, by us or by a fused optimizer."""
    warned: bool
    """True if a skipped step needs no warning: we gave one, or a GradScaler is in charge."""
    trainable: Positions
    learning_rate: float

    @property
    def was_skipped(self) -> bool:
        """With a NaN report, someone may have mended `.grad` and stepped; nothing was learnt."""
        by_flag = self.skip_flag is not None and any(self.skip_flag.get())
        return by_flag or bool(self.solved and self.solved.report.non_finite)


class OpenStep:
    """What the backward passes since the last `step()` or `zero_grad()` have left behind."""

    def __init__(self, jacobian: Jacobian | None = None, suspects: Iterable[str] = ()) -> None:
        self.jacobian = jacobian
        """The micro-batches that a later one may join."""
        self.solved: Solved | None = None
        """The latest measurement. Any `jacobian` is then in `.grad`, with these weights."""
        self.losses: list[LossValues | SentLosses] = []
        self.tasks: tuple[str, ...] = ()
        """Those of all its backward passes. A name may be repeated."""
        self.weights: Weights | None = None
        """Those of the latest backward pass."""
        self.joint = False
        """Whether the micro-batches count as one batch."""
        self.suspects = set(suspects)
        """The tasks that may have made `.grad` non-finite."""
        self.unchecked = False
        """Whether part of `.grad` was made without anybody looking for a NaN."""
        self.backward_id: int | None = None
        """Of the user's latest backward pass."""
        self.unsynced = False
        """Whether that ran without DDP's or FSDP2's all-reduce. `.grad` is then a rank's own, or
        empty, and says nothing about the step."""

    @property
    def stored(self) -> Jacobian | None:
        """The micro-batches of `accumulate=True`, which are not yet in `.grad`."""
        return None if self.solved else self.jacobian

    @property
    def is_measuring(self) -> bool:
        return bool(self.jacobian or self.solved)

    def was_cleared(self, params: list[Tensor], backward_id: int, may_wait: bool) -> bool:
        """Whether `.grad` was cleared behind our back, as by `model.zero_grad()`."""
        # Within one backward pass of the user's, nothing has reached `.grad` yet.
        if not self.losses or self.stored or self.unsynced or self.backward_id == backward_id:
            return False
        return grads.are_cleared(params, self.jacobian.columns if self.jacobian else (), may_wait)

    def enter_backward(self, backward_id: int, unsynced: bool) -> None:
        self.backward_id = backward_id
        self.unsynced = unsynced

    def add_held(
        self, tasks: tuple[str, ...], weights: Weights, losses: LossValues | SentLosses, joint: bool
    ) -> None:
        self._add(tasks, weights, losses)
        self.joint |= joint
        self.unchecked = True

    def add_measured(self, solved: Solved, losses: LossValues) -> None:
        self._add(solved.report.tasks, solved.weights, losses)
        self.solved = solved
        self.suspects.update(solved.report.non_finite)

    def _add(
        self, tasks: tuple[str, ...], weights: Weights, losses: LossValues | SentLosses
    ) -> None:
        self.tasks += tasks
        self.weights = weights
        self.losses.append(losses)

    def mark_unchecked(self) -> None:
        self.unchecked = True

    def keep(self, jacobian: Jacobian) -> None:
        """Lets a later micro-batch join the measurement that was just added."""
        self.jacobian = jacobian
        self.joint = True

    def store(self, jacobian: Jacobian) -> None:
        """For micro-batches that are not in `.grad`."""
        self.keep(jacobian)
        self.solved = None

    def take_jacobian(self) -> Jacobian | None:
        """It is gone meanwhile, so that a pass which fails leaves no half of itself behind."""
        jacobian = self.jacobian
        self.jacobian = None
        if jacobian and self.solved:
            self.losses.pop()  # the next measurement will include them
        return jacobian

    def closed(
        self, params: list[Tensor], skipped: Tensor | None, warned: bool, learning_rate: float
    ) -> ClosedStep:
        assert self.weights is not None
        return ClosedStep(
            self.solved,
            self.losses,
            self.tasks,
            self.weights,
            self.joint,
            frozenset(self.suspects),
            None if skipped is None else Readback(skipped),
            warned,
            trainable_positions(params) if self.solved else frozenset(),
            learning_rate,
        )
