"""A running average of each task's loss, by which `Auto` makes its gradient relative."""

import math
from typing import NamedTuple

from .base import ByTask

DECAY, PEAK_DECAY, PRESENCE_DECAY = 0.9, 0.999, 0.95  # the share that the past keeps, at each step
# A loss that is below zero by no more than this share of its peak, or this amount, has no sign.
ROUNDING, FLOAT32_ROUNDING = 1e-4, 2e-7
OUTLIER = 100  # a loss of this many times its peak is forgotten, if it does not last


class Level(NamedTuple):
    total: float = 0.0
    mass: float = 0.0
    """The sum of the average's weights so far. Dividing by it leaves no bias at the start."""
    low: float = 0.0
    """The lowest loss, if that was negative. Zero is then not its floor, and its size says nothing
    of how far it can fall."""
    peak: float = 0.0
    """The highest that the average has been. It fades slowly, so that no spike counts for ever."""
    calm_size: float = 0.0
    calm_peak: float = 0.0
    """The average and its peak from before a possible outlier; otherwise zero."""
    presence: float = 1.0
    """The running share of the steps that have had this loss."""

    @property
    def size(self) -> float:
        return self.total / self.mass

    @property
    def magnitude(self) -> float:
        """What to expect of the next loss, without its sign."""
        return max(self.peak, -self.low) if self.low else self.size

    def after(self, loss: float) -> "Level":
        total, mass, low, peak, calm_size, calm_peak, presence = self
        if not low and -max(ROUNDING * peak, FLOAT32_ROUNDING) < loss < 0:
            loss = -loss
        if mass == 1 and 0 < loss < total / OUTLIER**2:  # the very first loss was the outlier
            total = mass = peak = 0.0
        elif calm_peak and loss < calm_peak * OUTLIER**0.5:
            total, peak, calm_size, calm_peak = calm_size * mass, calm_peak, 0.0, 0.0
        elif calm_peak and loss * mass < total:  # it has lasted until the average caught up
            calm_size = calm_peak = 0.0
        elif not (calm_peak or low) and loss > OUTLIER * peak > 0:
            calm_size, calm_peak = total / mass, peak
        total, mass = DECAY * total + loss, DECAY * mass + 1
        peak, low = max(PEAK_DECAY * peak, total / mass), min(low, loss)
        rounding = -low < ROUNDING * total / mass
        presence += (1 - PRESENCE_DECAY) * (1 - presence)
        return Level(total, mass, 0.0 if rounding else low, peak, calm_size, calm_peak, presence)


def after_step(levels: dict[str, Level], losses: ByTask) -> dict[str, Level]:
    """A zero or a NaN most often means that the batch had no labels for the task."""
    counted = {task: loss for task, loss in losses.items() if loss and math.isfinite(loss)}
    updated, new = dict(levels), Level(presence=0.0 if levels else 1.0)
    for task in levels.keys() - counted.keys():
        updated[task] = levels[task]._replace(presence=PRESENCE_DECAY * levels[task].presence)
    return updated | {task: levels.get(task, new).after(loss) for task, loss in counted.items()}


def sizes_of(levels: dict[str, Level]) -> dict[str, float]:
    """The average loss of each task whose loss has always been positive."""
    return {task: v.total / v.mass for task, v in levels.items() if not v.low and v.total > 0}
