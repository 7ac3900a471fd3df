"""A running average of each task's loss, by which its gradient is made relative."""

import math
from collections.abc import Mapping
from typing import NamedTuple

DECAY = 0.9
PEAK_DECAY = 0.999
JUMP = 3


class Level(NamedTuple):
    total: float = 0.0
    mass: float = 0.0
    """The sum of the average's weights so far. Dividing by it leaves no bias at the start."""
    went_negative: bool = False
    """Zero is then not the loss's floor, and its size says nothing of how far it can fall."""
    peak: float = 0.0
    """The highest that the average has been. It fades slowly, so that no spike counts for ever."""


Levels = dict[str, Level]


def counts(loss: float) -> bool:
    """A zero or a NaN most often means that the batch had no labels for the task."""
    return loss != 0 and math.isfinite(loss)


def update_levels(levels: Levels, losses: Mapping[str, float]) -> Levels:
    updated = dict(levels)
    for task, loss in losses.items():
        if counts(loss):
            total, mass, went_negative, peak = levels.get(task, Level())
            total, mass = DECAY * total + loss, DECAY * mass + 1
            peak = max(PEAK_DECAY * peak, total / mass)
            updated[task] = Level(total, mass, went_negative or loss < 0, peak)
    return updated


def sizes_of(levels: Levels) -> dict[str, float]:
    """The average loss of each task whose loss has always been positive."""
    return {task: v.total / v.mass for task, v in levels.items() if not v.went_negative}


def any_jumped(levels: Levels, losses: Mapping[str, float]) -> bool:
    return any(losses.get(task, 0) > JUMP * size for task, size in sizes_of(levels).items())
