"""The parts of the rule that make a step independent of each loss's scale.

A task's *steepness* is its gradient's length over its average loss: how fast that loss can fall,
as a fraction of itself.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from .geometry import Geometry
from .levels import Levels, sizes_of, update_levels

# These were chosen on validation data; see docs/quality.md.
STEEPNESS_POWER = 0.7
STEEPNESS_DECAY = 0.8
LEAST_SHARE = 0.5
HEAD_GAIN = 30.0
CURVATURE_DECAY = 0.98

LEAST_CHANGE = 0.01


class Shapes(NamedTuple):
    """What the measurements so far have shown of each task's loss, by the task's name."""

    steepness: Mapping[str, float] = {}
    curvatures: Mapping[str, float] = {}


def update_steepness(
    steepness: Mapping[str, float], norms: Mapping[str, float], averages: Mapping[str, float]
) -> dict[str, float]:
    """A running geometric mean. It ignores the rare hard batch of a task that is all but solved."""
    updated = dict(steepness)
    for task, norm in norms.items():
        if norm and task in averages:
            before = steepness.get(task, norm / averages[task])
            # One batch whose gradient vanishes must not drag it down for long.
            change = max(norm / averages[task] / before, LEAST_CHANGE)
            updated[task] = before * change ** (1 - STEEPNESS_DECAY)
    return updated


def relative_scales(geometry: Geometry, steepness: Tensor) -> Tensor:
    """The scales of `normalize="relative"`: how fast each loss is asked to fall.

    That is how fast it would under a sum of the unit gradients in which steep tasks count more, so
    without a conflict the solver returns that sum. A task that the sum would hold back, or raise,
    is asked for a share of what its own term gives it.
    """
    terms = steepness**STEEPNESS_POWER
    rates = geometry.against_units(terms).maximum(LEAST_SHARE * terms)
    return (geometry.norms * rates).masked_fill(geometry.norms == 0, 1)


class Relative(NamedTuple):
    """The lists are in the order of the measurement's tasks."""

    shapes: Shapes
    steepness: list[float]
    mean_steepness: float
    sizes: list[float]
    """Each task's average loss."""
    peaks: list[float]
    """The recent peak of that average."""

    def head_weights(self, heads: str, tasks: Sequence[str]) -> list[float]:
        if heads == "peak":
            return [1 / peak for peak in self.peaks]
        # No curvature is known of a head that has had no gradient so far.
        pairs = zip(map(self.shapes.curvatures.get, tasks), self.sizes)
        return [HEAD_GAIN / curvature if curvature else 1 / size for curvature, size in pairs]


def relate(
    shapes: Shapes,
    levels: Levels,
    losses: Mapping[str, float],
    shared_norms: Sequence[float],
    head_norms: Sequence[float],
) -> Relative:
    """A task without an average, as its loss is zero or has been negative, counts as being as steep
    as the others, and gets the size that fits. That ignores both its scale and any constant in it.
    """
    levels = update_levels(levels, losses)
    averages = sizes_of(levels)
    norms = {task: a or b for task, a, b in zip(losses, shared_norms, head_norms)}
    steepness = update_steepness(shapes.steepness, norms, averages)
    known = {task: steepness[task] for task in averages if norms.get(task)}
    mean = statistics.geometric_mean(known.values()) if known else 1.0
    sizes = {task: averages.get(task) or norm / mean or math.inf for task, norm in norms.items()}
    # After a jump the average lags behind, and would make the curvature look greater than it is.
    highs = [max(size, losses[t]) if t in averages else size for t, size in sizes.items()]
    curvatures = update_curvatures(shapes.curvatures, dict(zip(losses, head_norms)), highs)
    return Relative(
        Shapes(steepness, curvatures),
        [known.get(task, mean) for task in losses],
        mean,
        list(sizes.values()),
        [levels[t].peak if t in averages else size for t, size in sizes.items()],
    )


def update_curvatures(
    curvatures: Mapping[str, float], head_norms: Mapping[str, float], losses: Sequence[float]
) -> dict[str, float]:
    """How sharply each loss curves in its own head: the recent peak of |gradient|^2 / loss.

    For a quadratic loss, that ratio is at most twice the greatest curvature, and it rises to that
    as soon as the steps begin to overshoot. So a head whose gradient is divided by it takes the
    longest steps that SGD can bear. Dividing by the loss itself would let SGD's steps grow without
    bound as the loss falls.
    """
    updated = dict(curvatures)
    for (task, norm), loss in zip(head_norms.items(), losses):
        if ratio := norm / loss * norm:
            updated[task] = max(ratio, CURVATURE_DECAY * curvatures.get(task, 0.0))
    return updated
