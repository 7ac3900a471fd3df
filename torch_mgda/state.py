"""All that changes as an optimizer is used."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from .descent.memory import Memory
from .descent.report import Report
from .descent.weights import Measurement, Past, Weights
from .graph.parameters import Positions, Sharing
from .options import Options
from .passes.jacobian import Jacobian
from .passes.loss_log import LossEntry, step_losses
from .passes.weighting import Weighting


class Measured(NamedTuple):
    """What a measuring backward pass found, less its gradients."""

    measurement: Measurement
    weights: Weights
    sharing: Sharing
    weighting: Weighting


@dataclasses.dataclass
class OpenStep:
    """What the backward passes since the last `step()` or `zero_grad()` have left behind."""

    jacobian: Jacobian | None = None
    """The micro-batches that a later one may join."""
    measured: Measured | None = None
    """The latest measurement. If there is a `jacobian` too, it is in `.grad` with these weights."""
    losses: list[LossEntry] = dataclasses.field(default_factory=list)
    backward_id: int | None = None
    """Of the user's latest backward pass."""
    joint: bool = False
    """Whether the micro-batches count as one batch."""
    suspects: set[str] = dataclasses.field(default_factory=set)
    """The tasks that may have made `.grad` non-finite."""
    unchecked: bool = False
    """Whether part of `.grad` was made without anybody looking for a NaN."""

    @property
    def stored(self) -> Jacobian | None:
        """The micro-batches of `accumulate=True`, which are not yet in `.grad`."""
        return None if self.measured else self.jacobian

    @property
    def is_measuring(self) -> bool:
        return bool(self.jacobian or self.measured)


@dataclasses.dataclass
class State:
    previous_losses: dict[str, float] = dataclasses.field(default_factory=dict)
    """For `normalize="decrease"`."""
    memory: Memory = dataclasses.field(default_factory=Memory)
    sharing: Sharing | None = None
    """Who has which parameter, over all measurements so far."""
    overlapping: Positions = frozenset()
    """The parameters that are known to be truly shared, and need no further look."""
    passes_communicate: bool = False
    """Whether a backward pass has been seen to talk to other ranks."""
    report: Report | Callable[[], Report] | None = None
    """Between measurements it is made when asked for, as that waits for the device."""
    open_step: OpenStep = dataclasses.field(default_factory=OpenStep)
    priority_was_set: bool = False
    """Whether it was changed during training, and so belongs in a checkpoint."""

    @property
    def past(self) -> Past:
        return Past(self.previous_losses, self.memory.levels, self.memory.shapes)

    def book(self, step: OpenStep, options: Options) -> None:
        """Advances the memory by a step that the wrapped optimizer has taken."""
        losses = step_losses(step.losses, step.joint)
        if step.measured is None:
            new_task = any(entry.ranks_with_new_task for entry in step.losses)
            self.memory = self.memory.after_holding(losses, options.rule, new_task)
            return
        measurement, weights, sharing, weighting = step.measured
        if not weights.report.non_finite:
            self.sharing = sharing.after(self.sharing)
            self.memory = self.memory.after_measuring(
                losses,
                options.rule,
                options.every,
                measurement,
                weights,
                self.past,
                weighting.groups[1:],
            )
