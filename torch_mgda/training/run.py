"""All that an optimizer keeps. Backward passes add to an `OpenStep`; taken ones are committed."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any, NamedTuple

from torch import Tensor

from ..descent.measurement import Measurement
from ..graph.parameters import Positions, Sharing
from ..passes.buffers import JacobianBuffers
from ..passes.jacobian import Jacobian
from ..passes.losses import Losses, SentLosses, merged
from ..passes.weighting import ParameterWeights
from ..reporting.ledger import Ledger
from ..reporting.report import Report
from ..rules.base import Weights
from ..rules.with_goals import Goals
from ..support import internals
from ..support.host import Readback
from . import grads
from .advice import Advice
from .endless import Endless
from .options import Options

# On this many measuring passes at the start, the backward functions are tested.
CHECKED_STEPS = 2


class Progress(NamedTuple):
    """What the steps taken so far have left. It is the same on every rank."""

    state: Any
    """That of the rule and the goals."""
    ledger: Ledger
    steps: int = 0
    age: int = 0
    """The steps since the last measurement, its own included."""
    tasks: tuple[str, ...] = ()
    """All that were ever measured."""
    measured: Report | None = None
    """The last measurement's."""
    sharing: Sharing | None = None
    """Who has which parameter, over all measurements so far."""
    trainable: Positions | None = None
    """The parameters that were not frozen at the last measurement."""
    has_unmeasured_task: bool = False
    """Whether some rank had a task in the last step that no measurement has seen."""
    skips: int = 0
    """The steps in a row that were skipped."""

    def has_thawed(self, trainable: Positions) -> bool:
        """Whether any of these parameters was frozen at the last measurement."""
        return self.trainable is not None and not trainable <= self.trainable


class Solved(NamedTuple):
    """What a measuring backward pass found, less its gradients."""

    report: Report
    state: Any
    measurement: Measurement
    sharing: Sharing
    weights: Weights
    by_parameter: ParameterWeights
    with_gradient: Collection[str]


@dataclasses.dataclass
class OpenStep:
    """What the backward passes since the last `step()` or `zero_grad()` have left behind."""

    jacobian: Jacobian | None = None
    """The micro-batches that a later one may join."""
    solved: Solved | None = None
    """The latest measurement. If there is a `jacobian` too, it is in `.grad` with these weights."""
    losses: list[Losses | SentLosses] = dataclasses.field(default_factory=list)
    tasks: tuple[str, ...] = ()
    """Those of all its backward passes. A name may be repeated."""
    weights: Weights | None = None
    """Those of the latest backward pass."""
    backward_id: int | None = None
    """Of the user's latest backward pass."""
    joint: bool = False
    """Whether the micro-batches count as one batch."""
    suspects: set[str] = dataclasses.field(default_factory=set)
    """The tasks that may have made `.grad` non-finite."""
    unchecked: bool = False
    """Whether part of `.grad` was made without anybody looking for a NaN."""
    unsynced: bool = False
    """Whether the latest backward pass ran without DDP's or FSDP2's all-reduce. `.grad` is then a
    rank's own, or empty, and says nothing about the step."""
    skipped: Readback | None = None
    """Once it is closed: the flag by which a fused optimizer may have skipped it."""
    warned: bool = False
    """True if a skipped step needs no warning: we gave one, or a GradScaler is in charge."""
    trainable: Positions = frozenset()
    learning_rate: float = 0.0

    @property
    def stored(self) -> Jacobian | None:
        """The micro-batches of `accumulate=True`, which are not yet in `.grad`."""
        return None if self.solved else self.jacobian

    @property
    def is_measuring(self) -> bool:
        return bool(self.jacobian or self.solved)


def reported_losses(losses: Losses, excluded: Collection[str]) -> dict[str, float]:
    """A goal's task is reported as the goal sees it: over only the batches that had it."""
    return losses.values | {task: loss for task, loss in losses.means.items() if task in excluded}


@dataclasses.dataclass
class HeldReport:
    """Between measurements a report is made only when asked for, as that waits for the device."""

    progress: Progress
    weights: Weights
    losses: tuple[Losses | SentLosses, ...]
    joint: bool
    excluded: Collection[str]

    @functools.cached_property
    def report(self) -> Report:
        losses, given = merged(self.losses, self.joint), self.weights
        default = 1.0 if given.default is None else given.default
        weights = {
            task: given.shared.get(task, default) * losses.guarded.get(task, 1.0)
            for task in losses.values
        }
        measured = self.progress.measured or Report._unmeasured()
        age = self.progress.age + (self.progress.measured is None)
        return measured._carried_on(weights, reported_losses(losses, self.excluded), age)


class Run:
    def __init__(self, options: Options, goals: Goals) -> None:
        self.options, self.goals = options, goals
        self.progress = Progress(goals.init(), Ledger())
        self.open = OpenStep()
        self.closed: OpenStep | None = None
        """The last step. It is committed at the next, when its losses have had time to arrive."""
        self.latest: Report | HeldReport | None = None
        self.assigned: set[str] = set()
        """The goals that were changed during training, and so belong in a checkpoint."""
        self.held_out = Endless()
        """For the adapters that draw the validation batches."""

        # Facts about the model, true whether or not the step that showed them is taken.
        self.overlapping: Positions = frozenset()
        """The parameters that are known to be truly shared, and need no further look."""
        self.passes_communicate = False
        """Whether a backward pass has been seen to talk to other ranks."""

        # These are not stored.
        self.buffers, self.advice = JacobianBuffers(), Advice()
        self.checks_left, self.looked_for_wrappers = CHECKED_STEPS, False
        self.has_second_derivative = True
        """False once the model has been found to lack one."""
        self.hooks_registered = internals.hooks_registered()
        """As of the last step."""

    @property
    def report(self) -> Report | None:
        return self.latest.report if isinstance(self.latest, HeldReport) else self.latest

    def enter_backward(self, params: list[Tensor], may_wait: bool) -> OpenStep:
        """Starts a new step if `.grad` was cleared behind our back, as by `model.zero_grad()`."""
        step, now = self.open, internals.backward_id()
        # Within one backward pass of the user's, nothing has reached `.grad` yet.
        if step.losses and not (step.stored or step.unsynced) and step.backward_id != now:
            given = step.jacobian.columns if step.jacobian else ()
            if grads.are_cleared(params, given, may_wait):
                self.discard_open_step()
        self.open.backward_id = now
        return self.open

    def discard_open_step(self) -> None:
        if self.open.losses:
            self.advice.on_discarded_step()
        self.open = OpenStep()
