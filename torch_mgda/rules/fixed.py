"""`fixed`: terms that keep the user's coefficient, relative to the other tasks' typical weight."""

import math
from collections.abc import Iterable

from .base import ByTask


def read_fixed(fixed: str | Iterable[object] | None) -> tuple[str, ...]:
    names = [fixed] if isinstance(fixed, str) else fixed or ()
    if isinstance(names, dict) or not isinstance(names, Iterable):
        raise TypeError(
            f"fixed must be a list of the losses' names, not {fixed!r}. Put each coefficient on "
            "the loss itself."
        )
    return tuple(dict.fromkeys(map(str, names)))


def typical_weight(weights: ByTask) -> float | None:
    """The geometric mean. A weight of zero says only that the other tasks lower that loss too."""
    logs = [math.log(abs(weight)) for weight in weights.values() if weight]
    return math.exp(math.fsum(logs) / len(logs)) if logs else None
