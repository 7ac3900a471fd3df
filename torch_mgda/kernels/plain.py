"""The operators in plain PyTorch, for any device. They work a slice at a time."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .columns import Column, first, promoted
from .hashing import fold
from .plain_solvers import mgda3, min_norm

__all__ = ["gram", "mgda3", "min_norm", "sketch", "weighted_sums"]

SLICE = 1 << 18  # elements, over all tasks


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def _slices(column: Column) -> Iterator[Tensor]:
    """Matrices with a row for each task, in the widest type that the device has."""
    rows = [tensor.reshape(-1) for tensor in column.values()]
    dtype = torch.float64 if has_float64(rows[0].device) else torch.float32
    step = max(SLICE // len(rows), 1024)
    for start in range(0, len(rows[0]), step):
        yield torch.stack([row[start : start + step] for row in rows]).to(dtype)


def _products(rows: Tensor) -> Tensor:
    if rows.dtype == torch.float64:
        return rows @ rows.T
    # Rows of size one cannot overflow or underflow; their sizes return on the host.
    sizes = rows.abs().amax(1).clamp(min=torch.finfo(rows.dtype).tiny)
    rows = rows / sizes[:, None]
    with torch.autocast(rows.device.type, enabled=False):
        products = (rows @ rows.T).cpu().double()
    sizes = sizes.cpu().double()
    return products * sizes.outer(sizes)


def gram(columns: Sequence[Column], tasks: int, exact: bool) -> Tensor:
    device = first(columns[0]).device
    device = device if has_float64(device) else torch.device("cpu")
    result = torch.zeros(tasks, tasks, dtype=torch.float64, device=device)
    for column in columns:
        index = torch.tensor(list(column), device=device)
        for rows in _slices(column):
            result[index[:, None], index] += _products(rows)
    return result.triu() + result.triu(1).T


def weighted_sums(columns: Sequence[Column], weights: list[float]) -> list[Tensor]:
    results = []
    for column in columns:
        like = first(column)
        result = like.new_zeros(like.numel(), dtype=promoted(column.values()))
        used = {task: tensor for task, tensor in column.items() if weights[task] != 0}
        start = 0
        for rows in _slices(used) if used else ():
            factors = rows.new_tensor([weights[task] for task in used])
            result[start : start + rows.shape[1]] = (factors[:, None] * rows).sum(0)
            start += rows.shape[1]
        results.append(result.view(like.shape))
    return results


def sketch(out: Tensor, tensors: list[Tensor], keys: list[int]) -> None:
    for tensor, key in zip(tensors, keys):
        for number, values in enumerate(tensor.reshape(-1).split(SLICE)):
            fold(out, key, torch.arange(len(values), device=out.device) + number * SLICE, values)
