"""Inside this package, points and matrices are float64 NumPy arrays."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[Any]


def to_array(values: Any) -> Array:
    if isinstance(values, torch.Tensor):
        return values.detach().cpu().double().numpy().copy()
    if isinstance(values, list | tuple) and any(isinstance(v, torch.Tensor) for v in values):
        values = [to_array(value) for value in values]
    return np.array(values, dtype=np.float64)


def to_point(name: str, values: Any) -> Array:
    point = to_array(values)
    if point.ndim != 1 or not point.size or not np.isfinite(point).all():
        raise ValueError(f"{name} must be a 1-D sequence of finite numbers, not {point!r}.")
    return point
