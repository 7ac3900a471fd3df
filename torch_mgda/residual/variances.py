"""How much each loss counts in a step. It sees only a few numbers for each.

A loss is measured by its *distance*: its residuals' norm over its Jacobian's, which has the units
of the parameters. So its own units, its coefficient and its number of points all drop out.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple


class Sizes(NamedTuple):
    """One loss in one step. It is `unit * squares`."""

    unit: float
    squares: float
    """The sum of its residuals' squares."""
    slopes: float
    """The sum of the squared norms of their gradients."""
    residuals: int
    groups: int

    @property
    def mean_square(self) -> float:
        return self.squares / self.residuals

    @property
    def distance(self) -> float:
        return math.sqrt(self.squares / self.slopes / self.groups)


class Weighing(NamedTuple):
    variances: dict[str, float]
    """What each loss's squared residuals are divided by."""
    shares: dict[str, float]
    """Of the free losses, in the sum of their distances."""
    distance: float
    """The root mean square of those distances, over the groups."""


# The least distance that a loss is weighed by, relative to the mean. At zero it would be infinite.
NEAREST = 1e-6


def weigh(sizes: Mapping[str, Sizes], fixed: Collection[str]) -> Weighing | None:
    """Least squares under these weights lowers the sum of the distances, and not of their squares.

    A sum of squares would let a loss that is nearly met drift, and a product would give one up for
    the others. None if there is nothing to lower.
    """
    live = {task: size for task, size in sizes.items() if size.slopes > 0}
    free = {task: size for task, size in live.items() if task not in fixed}
    if not any(size.squares for size in free.values()):
        return _as_one(sizes, live) if any(size.squares for size in live.values()) else None
    parts = {task: size.squares / size.slopes for task, size in free.items()}
    distance = math.sqrt(sum(parts.values()) / sum(size.groups for size in free.values()))
    variances = {
        task: size.slopes * max(size.distance / distance, NEAREST) for task, size in free.items()
    }
    # A penalty is traded against the losses that cannot be met, so it follows their weights.
    logs = (part * math.log(variances[task] * free[task].unit) for task, part in parts.items())
    common = math.exp(sum(logs) / sum(parts.values()))
    total = sum(size.groups * size.distance for size in free.values())
    return Weighing(
        {task: variances.get(task, common / size.unit) for task, size in sizes.items()},
        {task: size.groups * size.distance / total for task, size in free.items()},
        distance,
    )


def _as_one(sizes: Mapping[str, Sizes], live: Mapping[str, Sizes]) -> Weighing:
    """The user's own sum, for a step in which only fixed losses are unmet."""
    squares = sum(size.unit * size.squares for size in live.values())
    slopes = sum(size.unit * size.slopes for size in live.values())
    return Weighing(
        {task: slopes / size.unit for task, size in sizes.items()},
        {task: size.unit * size.squares / squares for task, size in live.items()},
        math.sqrt(squares / slopes / sum(size.groups for size in live.values())),
    )
