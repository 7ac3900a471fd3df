"""`priority`: how fast each task's loss should fall, beside the others'."""

import math
import numbers
from collections.abc import Mapping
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
        if not (isinstance(value, numbers.Real | Tensor) and 0 < float(value) < math.inf):
            raise ValueError(
                f"The priority of task {task!r} must be a positive, finite number, not {value!r}. "
                "To stop training a task, leave it out of the losses."
            )
    return {str(task): float(value) for task, value in priority.items()}
