"""Reads the parts of a saved state, and raises a ValueError or the like for any that is unfit."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def number(value: Any) -> float:
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a finite number")
    return value


def positive(value: Any) -> float:
    if number(value) <= 0:
        raise ValueError(f"{value!r} is not positive")
    return value


def not_negative(value: Any) -> float:
    return 0.0 if value == 0 else positive(value)


def count(value: Any) -> int:
    return int(not_negative(value))


def numbers(saved: Mapping[str, Any]) -> dict[str, float]:
    return {task: number(value) for task, value in saved.items()}


def records(kind: type[Record], saved: Mapping[str, Any]) -> dict[str, Record]:
    """A NamedTuple of numbers for each task."""
    return {task: kind._make(map(number, row)) for task, row in saved.items()}  # type: ignore[attr-defined]


def rows(records: Mapping[str, tuple[Any, ...]]) -> dict[str, list[Any]]:
    """Each record as a list, and so each tuple in it."""
    return {task: _as_lists(record) for task, record in records.items()}


def _as_lists(value: Any) -> Any:
    return list(map(_as_lists, value)) if isinstance(value, tuple) else value


def tensor(saved: Any, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    found = torch.as_tensor(saved, dtype=dtype, device="cpu")
    if found.shape != shape:
        raise ValueError(f"a tensor has the shape {tuple(found.shape)}, and not {shape}")
    return found


def triangle(matrix: Tensor) -> Tensor:
    """Half of a symmetric matrix. With a thousand tasks, that saves megabytes."""
    return matrix[_upper(len(matrix))]


def symmetric(saved: Any, size: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """What `triangle` was given."""
    half = tensor(saved, size * (size + 1) // 2, dtype=dtype)
    matrix = half.new_empty(size, size)
    matrix[_upper(size)] = matrix.T[_upper(size)] = half
    return matrix


def _upper(size: int) -> tuple[Tensor, ...]:
    return tuple(torch.triu_indices(size, size, device="cpu"))
