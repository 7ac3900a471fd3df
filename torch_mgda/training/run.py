"""All that an optimizer keeps. Backward passes add to an `OpenStep`; taken ones are committed."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any, NamedTuple

from torch import Tensor

from ..graph.parameters import Positions, Sharing
from ..passes.buffers import JacobianBuffers
from ..passes.losses import LossValues, SentLosses, merged
from ..reporting.ledger import Ledger
from ..reporting.report import Report
from ..rules.base import Weights, default_weight
from ..rules.with_goals import Goals
from ..support import internals
from .advice import Advice
from .endless import Endless
from .open_step import ClosedStep, OpenStep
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


def reported_losses(losses: LossValues, excluded: Collection[str]) -> dict[str, float]:
    """A goal's task is reported as the goal sees it: over only the batches that had it."""
    return losses.values | {task: loss for task, loss in losses.means.items() if task in excluded}


@dataclasses.dataclass
class HeldReport:
    """Between measurements a report is made only when asked for, as that waits for the device."""

    progress: Progress
    weights: Weights
    losses: tuple[LossValues | SentLosses, ...]
    joint: bool
    excluded: Collection[str]

    @functools.cached_property
    def report(self) -> Report:
        losses, given = merged(self.losses, self.joint), self.weights
        default = default_weight(given)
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
        self.closed: ClosedStep | None = None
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
        self.failed_ways: set[str] = set()
        """The ways of measuring that could not compare this model's tasks."""
        self.hooks_registered = internals.hooks_registered()
        """As of the last step."""

    @property
    def report(self) -> Report | None:
        return self.latest.report if isinstance(self.latest, HeldReport) else self.latest

    def enter_backward(self, params: list[Tensor], may_wait: bool, unsynced: bool) -> OpenStep:
        now = internals.backward_id()
        if self.open.was_cleared(params, now, may_wait):
            self.discard_open_step()
        self.open.enter_backward(now, unsynced)
        return self.open

    def discard_open_step(self) -> None:
        if self.open.losses:
            self.advice.on_discarded_step()
        self.open = OpenStep()
