"""All that an optimizer keeps. Backward passes add to an `OpenStep`; taken steps are booked."""

import dataclasses
import functools
from typing import Any, NamedTuple

from torch import Tensor

from ..graph.parameters import Positions, Sharing
from ..passes.buffers import JacobianBuffers
from ..passes.jacobian import Jacobian
from ..passes.totals import SentLosses, step_losses
from ..passes.weighting import ParameterWeights
from ..reporting.report import Report
from ..reporting.summary import Ledger
from ..rules.base import Weights
from ..rules.goals import Goals
from ..support import internals
from ..support.host import Readback
from . import grads
from .advice import Advice
from .options import Options

# On this many measuring passes at the start, the backward functions are tested.
CHECKED_STEPS = 2


@dataclasses.dataclass(frozen=True)
class Progress:
    """What the steps taken so far have left. It is the same on every rank."""

    state: Any
    """The rule's."""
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
    must_measure: bool = False
    """Whether the next step is measured, whatever the rule says."""
    skips: int = 0
    """The steps in a row that were skipped."""
    ledger: Ledger = dataclasses.field(default_factory=Ledger)

    def has_thawed(self, trainable: Positions) -> bool:
        """Whether any of these parameters was frozen at the last measurement."""
        return self.trainable is not None and not trainable <= self.trainable


class Solved(NamedTuple):
    """What a measuring backward pass found, less its gradients."""

    report: Report
    state: Any
    sharing: Sharing
    weights: ParameterWeights
    chosen: Weights
    with_heads: list[str]


@dataclasses.dataclass
class OpenStep:
    """What the backward passes since the last `step()` or `zero_grad()` have left behind."""

    jacobian: Jacobian | None = None
    """The micro-batches that a later one may join."""
    solved: Solved | None = None
    """The latest measurement. If there is a `jacobian` too, it is in `.grad` with these weights."""
    losses: list[SentLosses] = dataclasses.field(default_factory=list)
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
    held_back: bool = False
    """Whether FSDP2 has kept the latest backward pass's gradients out of `.grad`."""
    skipped: Readback | None = None
    """Once it is closed: the flag by which a fused optimizer may have skipped it."""
    warned: bool = False
    """Whether the user needs no telling of that."""
    trainable: Positions = frozenset()

    @property
    def stored(self) -> Jacobian | None:
        """The micro-batches of `accumulate=True`, which are not yet in `.grad`."""
        return None if self.solved else self.jacobian

    @property
    def is_measuring(self) -> bool:
        return bool(self.jacobian or self.solved)


@dataclasses.dataclass(frozen=True)
class HeldReport:
    """Between measurements a report is made only when asked for, as that waits for the device."""

    measured: Report
    weights: Weights
    losses: tuple[SentLosses, ...]
    joint: bool
    age: int

    @functools.cached_property
    def report(self) -> Report:
        losses, given = step_losses(self.losses, self.joint), self.weights
        cuts, others = given._cuts(losses), given._others or 0.0
        weights = {task: given.shared.get(task, others) * cuts.get(task, 1) for task in losses}
        return self.measured._carried_on(weights, losses, self.age)


class Run:
    def __init__(self, options: Options, goals: Goals) -> None:
        self.options, self.goals = options, goals
        self.progress = Progress(goals.init())
        self.open = OpenStep()
        self.closed: OpenStep | None = None
        """The last step. It is booked at the next, when its losses have had time to arrive."""
        self.latest: Report | HeldReport | None = None
        self.assigned: set[str] = set()
        """The goals that were changed during training, and so belong in a checkpoint."""

        # Facts about the model, which hold whether or not the step that showed them is taken.
        self.overlapping: Positions = frozenset()
        """The parameters that are known to be truly shared, and need no further look."""
        self.passes_communicate = False
        """Whether a backward pass has been seen to talk to other ranks."""

        # These are not stored.
        self.buffers, self.advice = JacobianBuffers(), Advice()
        self.checks_left, self.looked_for_wrappers = CHECKED_STEPS, False

    @property
    def report(self) -> Report | None:
        return self.latest.report if isinstance(self.latest, HeldReport) else self.latest

    def enter_backward(self, params: list[Tensor], may_wait: bool) -> OpenStep:
        """Starts a new step if `.grad` was cleared behind our back, as by `model.zero_grad()`."""
        step, now = self.open, internals.backward_id()
        # Within one backward pass of the user's, nothing has reached `.grad` yet.
        if step.losses and not (step.stored or step.held_back) and step.backward_id != now:
            given = step.jacobian.columns if step.jacobian else ()
            if grads.are_cleared(params, given, may_wait):
                self.open = OpenStep()
        self.open.backward_id = now
        return self.open
