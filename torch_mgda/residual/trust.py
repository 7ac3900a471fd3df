"""How far a step may go: the trust region's radius, and the least damping.

There is no closure with which to try a step, so each is judged by the losses of the next.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from .variances import Sizes

FIRST_RADIUS = 0.5
LARGEST_RADIUS = 3.0
GROWTH = 1.1
HARM = 1.5  # a rise in the losses that fresh points alone seldom explain
SAFE_RADIUS = 0.25  # a rise halves the radius, but not below this,
SPIKE = 3.0  # unless it is by more than this factor
SMALLEST_RADIUS = 1e-4

# Residuals count as noise beside a change of 1 / sqrt(this) in each parameter.
PRECISION = 300.0
# Far from a solution, most are no noise. From this damping on, only the radius asks for more.
ENOUGH_DAMPING = 1e-5
LOWEST_DECAY = 0.01


class Trust(NamedTuple):
    radius: float
    shares: dict[str, float]
    """Those of the last step's losses."""
    mean_squares: dict[str, float]

    def rise(self, sizes: Mapping[str, Sizes]) -> float:
        """The factor by which the losses have grown since, each by its share."""
        common = [task for task in self.shares if task in sizes and self.mean_squares[task]]
        growth = (
            self.shares[task] * math.sqrt(sizes[task].mean_square / self.mean_squares[task])
            for task in common
        )
        total = sum(self.shares[task] for task in common)
        return (sum(growth) / total) ** 2 if total else 1.0


def next_radius(radius: float, rise: float) -> float:
    if rise > HARM:
        return max(radius / 2, min(radius, SAFE_RADIUS * min(1, SPIKE / rise)), SMALLEST_RADIUS)
    return min(GROWTH * radius, LARGEST_RADIUS)


def radius_now(radius: float, rise: float) -> float:
    """A wild reading is believed only once the next step has it too."""
    return min(radius, 1 / math.sqrt(rise)) if rise > HARM else radius


def may_hide_noise(distance: float) -> bool:
    """Whether `least_damping` would depend on the noise."""
    return PRECISION * distance**2 > ENOUGH_DAMPING


def least_damping(distance: float, noise: float, decay: float) -> float:
    """`noise` is the share of the residuals that is noise, and `decay` the learning rate over its
    highest so far. The step's length falls with that.
    """
    full = PRECISION * distance**2
    return max(min(full, ENOUGH_DAMPING), noise * full) / max(decay, LOWEST_DECAY) ** 2
