"""`priority`: how fast each task's loss should fall, beside the others'."""

import math
import numbers
import statistics
from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor

Priority = Mapping[Any, float]


def read_priority(priority: Priority | None) -> dict[str, float]:
    if priority is None:
        return {}
    if not isinstance(priority, Mapping):
        raise TypeError(
            f"priority must be a dict from a task's name to a positive number, not {priority!r}."
        )
    for task, value in priority.items():
        if not (isinstance(value, numbers.Real | Tensor) and 0 <= float(value) < math.inf):
            raise ValueError(
                f"The priority of task {task!r} must be a positive, finite number, or 0 to switch "
                f"the task off, not {value!r}."
            )
    return {str(task): float(value) for task, value in priority.items()}


def switched_on(tasks: Collection[str], priority: Mapping[str, float]) -> list[str]:
    return [task for task in tasks if priority.get(task, 1)]


def emphasis(task: str, known: Collection[str], priority: Mapping[str, float]) -> float:
    """The factor on the length of a step that has only this task, and so no direction to turn."""
    others = [priority.get(name, 1) for name in switched_on({task, *known}, priority)]
    return priority.get(task, 1) / statistics.fmean(others) if others else 0.0
