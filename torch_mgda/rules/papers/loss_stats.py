"""The moving averages that `Auto` keeps of each loss."""

import math
from typing import NamedTuple

from ..base import ByTask

# Each decay is the share that the past keeps, at each step.
LOSS_DECAY, PEAK_DECAY, PRESENCE_DECAY = 0.9, 0.999, 0.95
# A loss that is below zero by no more than this share of its peak, or this amount, has no sign.
ROUNDING, FLOAT32_ROUNDING = 1e-4, 2e-7
OUTLIER = 100  # a loss of this many times its peak is forgotten, if it does not last


class LossStats(NamedTuple):
    """A moving average of one task's loss."""

    total: float = 0.0
    total_weight: float = 0.0
    """The sum of the average's weights so far. Dividing by it leaves no bias at the start."""
    low: float = 0.0
    """The lowest loss, if that was negative. Zero is then not its floor, and its mean says nothing
    of how far it can fall."""
    peak: float = 0.0
    """The highest that the average has been. It fades slowly, so that no spike counts for ever."""
    mean_before: float = 0.0
    peak_before: float = 0.0
    """The average and its peak from before a possible outlier; otherwise zero."""
    presence: float = 1.0
    """The recent share of the steps that have had this loss."""

    @property
    def mean_loss(self) -> float:
        return self.total / self.total_weight

    @property
    def magnitude(self) -> float:
        """What to expect of the next loss, without its sign."""
        return max(self.peak, -self.low) if self.low else self.mean_loss

    def after(self, loss: float) -> "LossStats":
        total, total_weight, low, peak, mean_before, peak_before, presence = self
        if not low and -max(ROUNDING * peak, FLOAT32_ROUNDING) < loss < 0:
            loss = -loss
        if (
            total_weight == 1 and 0 < loss < total / OUTLIER**2
        ):  # the very first loss was the outlier
            total = total_weight = peak = 0.0
        elif peak_before and loss < peak_before * OUTLIER**0.5:
            total, peak, mean_before, peak_before = (
                mean_before * total_weight,
                peak_before,
                0.0,
                0.0,
            )
        elif (
            peak_before and loss * total_weight < total
        ):  # it has lasted until the average caught up
            mean_before = peak_before = 0.0
        elif not (peak_before or low) and loss > OUTLIER * peak > 0:
            mean_before, peak_before = total / total_weight, peak
        total, total_weight = LOSS_DECAY * total + loss, LOSS_DECAY * total_weight + 1
        peak, low = max(PEAK_DECAY * peak, total / total_weight), min(low, loss)
        rounding = -low < ROUNDING * total / total_weight
        presence += (1 - PRESENCE_DECAY) * (1 - presence)
        return LossStats(
            total, total_weight, 0.0 if rounding else low, peak, mean_before, peak_before, presence
        )


def updated_stats(stats: dict[str, LossStats], losses: ByTask) -> dict[str, LossStats]:
    """A zero or a NaN most often means that the batch had no labels for the task."""
    counted = {task: loss for task, loss in losses.items() if loss and math.isfinite(loss)}
    updated, new = dict(stats), LossStats(presence=0.0 if stats else 1.0)
    for task in stats.keys() - counted.keys():
        updated[task] = stats[task]._replace(presence=PRESENCE_DECAY * stats[task].presence)
    return updated | {task: stats.get(task, new).after(loss) for task, loss in counted.items()}


def means_of(stats: dict[str, LossStats]) -> dict[str, float]:
    """The average loss of each task whose loss has always been positive."""
    return {
        task: v.total / v.total_weight for task, v in stats.items() if not v.low and v.total > 0
    }
