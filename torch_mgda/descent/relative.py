"""The parts of the rule that make a step independent of each loss's scale."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

# These two were chosen on validation data; see docs/quality.md.
HEAD_GAIN = 30.0
CURVATURE_DECAY = 0.98


class Sizes(NamedTuple):
    sizes: list[float]
    """Each task's average loss."""
    steepness: float
    """The geometric mean, over the tasks, of a gradient's length divided by that size."""


def find_sizes(norms: Mapping[str, float], averages: Mapping[str, float]) -> Sizes:
    """A task without an average, as its loss is zero or has been negative, gets the size that makes
    it as steep as the others. That ignores both its scale and any constant added to it.
    """
    logs = [math.log(norm / averages[t]) for t, norm in norms.items() if norm and t in averages]
    steepness = math.exp(sum(logs) / len(logs)) if logs else 1.0
    sizes = [averages.get(task) or norm / steepness or math.inf for task, norm in norms.items()]
    return Sizes(sizes, steepness)


def update_curvatures(
    curvatures: Mapping[str, float], head_norms: Mapping[str, float], losses: Sequence[float]
) -> dict[str, float]:
    """How sharply each loss curves in its own head: the recent peak of |gradient|^2 / loss.

    For a quadratic loss, that ratio is at most twice the greatest curvature, and it rises to that
    as soon as the steps begin to overshoot. So a head whose gradient is divided by it takes the
    longest steps that SGD can bear. Dividing by the loss itself, which suits Adam, would let
    SGD's steps grow without bound as the loss falls.
    """
    updated = dict(curvatures)
    for (task, norm), loss in zip(head_norms.items(), losses):
        if ratio := norm / loss * norm:
            updated[task] = max(ratio, CURVATURE_DECAY * curvatures.get(task, 0.0))
    return updated


def head_weight(curvature: float | None, size: float) -> float:
    """No curvature is known of a head that has had no gradient so far."""
    return HEAD_GAIN / curvature if curvature else 1 / size
