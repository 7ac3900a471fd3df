"""The size of each task's loss, for `Balanced`, with a guard against sudden jumps.

A loss that jumps far above all that the run has seen is *damped* to its former size. The damping
ends when the loss comes back, and otherwise fades, so that the rule has time to follow.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from .base import ByTask

DECAY, HIGHEST_DECAY = 0.9, 0.999  # the share that the past keeps, at each step
JUMP = 30  # times its size, and
NOVEL = 2  # times the sum of all tasks' highest losses: both make a jump
RECOVERY = 1.01
ALL_BUT_ZERO = 1e-4


class Size(NamedTuple):
    """All but `damping` are of the damped loss, without its sign."""

    total: float = 0.0
    mass: float = 0.0
    """The sum of the average's weights so far. Dividing by it leaves no bias at the start."""
    first: float = 0.0
    peak: float = 0.0
    """Of the average."""
    highest: float = 0.0
    """Of one step's loss. It fades slowly."""
    damping: float = 1.0
    jumped: bool = False

    @property
    def size(self) -> float:
        return self.total / self.mass

    @property
    def began_at_zero(self) -> bool:
        """As a distance from the starting model does, which is no sign of small units."""
        return self.first < ALL_BUT_ZERO * self.peak

    def after(self, loss: float, ceiling: float) -> "Size":
        total, mass, first, peak, highest, damping, _ = self
        if mass == 1 and loss < ALL_BUT_ZERO * total:  # the very first loss was an outlier
            return Size(first=loss).after(loss, math.inf)
        if loss > ceiling:
            damping = self.size / loss
        elif damping < 1:
            came_back = JUMP * damping * loss < self.size
            damping = min(self.size / loss if came_back else RECOVERY * damping, 1.0)
        total, mass = DECAY * total + damping * loss, DECAY * mass + 1
        highest = max(HIGHEST_DECAY * highest, damping * loss)
        return Size(total, mass, first, max(peak, total / mass), highest, damping, loss > ceiling)


def after_step(
    sizes: dict[str, Size], losses: ByTask, limits: Mapping[str, tuple[float, float]]
) -> dict[str, Size]:
    """A zero or a NaN most often means that the batch had no labels for the task."""
    sizes = dict(sizes)
    for task, signed in losses.items():
        loss = abs(signed) if math.isfinite(signed) else 0.0
        size = sizes.get(task) or Size(first=loss)
        sizes[task] = size.after(loss, limits.get(task, (math.inf,))[0]) if loss else size
    return sizes


def ceilings(sizes: dict[str, Size], scales: ByTask) -> dict[str, tuple[float, float]]:
    """As in `Weights`. `scales` bring the losses to the same units."""
    seen = NOVEL * sum(scales.get(task, 1.0) * size.highest for task, size in sizes.items())
    return {
        task: (max(JUMP * v.size, seen / scales.get(task, 1.0)) / v.damping, v.size / v.damping)
        for task, v in sizes.items()
        if v.mass
    }
