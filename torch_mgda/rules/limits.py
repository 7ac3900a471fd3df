"""`limits`: keep a loss at or under a value. It reads only the losses, so it needs no measurement.

A limited loss gets the weight under which it would count as much as all other tasks together, times
a *pressure*. That rises while the loss is over its limit, and falls while it is under.
"""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from .base import ByTask

Limits = Mapping[Any, float]

LOSS_DECAY = 0.9
GAIN = 0.02  # of the pressure's logarithm, in a step; with more, it oscillates
LEAST_PRESSURE, MOST_PRESSURE = 1e-3, 100.0
APPROACH = 0.98  # a loss that is far too high is asked to close only 2% of the gap in a step
PATIENCE = 50  # the steps at the most pressure after which a limit counts as out of reach


def read_limits(limits: Limits | None) -> dict[str, float]:
    if limits is None:
        return {}
    if not isinstance(limits, Mapping):
        raise TypeError(f"limits must be a dict from a loss's name to a number, not {limits!r}.")
    for task, value in limits.items():
        if not (isinstance(value, numbers.Real | Tensor) and math.isfinite(value)):
            raise ValueError(
                f"The limit of {task!r} must be a finite number, not {value!r}. For no limit, "
                "leave it out."
            )
    return {str(task): float(value) for task, value in limits.items()}


class Control(NamedTuple):
    """The state of one limit."""

    average: float
    aim: float
    """The limit, or a value on the way down to it."""
    reach: float
    """The farthest that the average has been from zero. It is the unit of a limit of zero."""
    log_pressure: float = 0.0
    strained: int = 0
    """The steps in a row at the most pressure."""

    @classmethod
    def starting_at(cls, loss: float) -> "Control":
        return cls(loss, loss, abs(loss))

    def unit(self, limit: float) -> float:
        return max(abs(limit) or self.reach / 10, self.aim - limit) or 1.0

    def excess(self, limit: float) -> float:
        """From -1 to 1."""
        return max(-1.0, min((self.average - max(self.aim, limit)) / self.unit(limit), 1.0))

    def weight(self, limit: float, others: float) -> float:
        """`others` is the weighted sum of the other tasks' average losses."""
        return others / self.unit(limit) * math.exp(self.log_pressure + self.excess(limit))

    def after(self, loss: float, limit: float) -> "Control":
        average = LOSS_DECAY * self.average + (1 - LOSS_DECAY) * loss
        aim = limit + APPROACH * max(min(self.aim, 2 * average - limit) - limit, 0.0)
        moved = Control(average, aim, max(self.reach, abs(average)))
        most, wanted = math.log(MOST_PRESSURE), self.log_pressure + GAIN * moved.excess(limit)
        return moved._replace(
            log_pressure=max(math.log(LEAST_PRESSURE), min(wanted, most)),
            strained=self.strained + 1 if wanted > most else 0,
        )

    @property
    def out_of_reach(self) -> bool:
        return self.strained >= PATIENCE

    def binds(self, limit: float) -> bool:
        """Whether the loss is at its limit, or over it."""
        return self.average > limit - 0.25 * (abs(limit) or self.reach / 10)


def warnings_of(controls: Mapping[str, Control], limits: ByTask) -> dict[str, str]:
    return {
        f"limit {task} {limits[task]}": f"The limit of {limits[task]:g} on {task!r} cannot be met: "
        f"that loss stays near {control.average:.3g}, although its weight has reached its bound. "
        "The other tasks now get little of each step. Raise the limit."
        for task, control in controls.items()
        if control.out_of_reach and task in limits
    }
