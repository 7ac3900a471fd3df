"""A Jacobian as the kernels take it, and the reduction of special tensors to plain ones."""

import functools
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

Column = dict[int, Tensor]
"""One parameter's gradients, by the index of the task. A task without one is absent."""

# Up to this many elements, sums in float64 cost nothing that anyone would notice.
EXACT_LIMIT = 1 << 20


def first(column: Column) -> Tensor:
    return next(iter(column.values()))


def is_small(columns: Iterable[Column]) -> bool:
    return sum(first(column).numel() * len(column) for column in columns) <= EXACT_LIMIT


def promoted(tensors: Iterable[Tensor]) -> torch.dtype:
    return functools.reduce(torch.promote_types, {tensor.dtype for tensor in tensors})


def sum_dtype(tensors: Iterable[Tensor]) -> torch.dtype:
    """float32, unless one of them is float64."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def make_plain(column: Column) -> tuple[Column, Callable[[Tensor], Tensor]]:
    """Dense real tensors with the same inner products, and the way back for their combination."""
    if {tensor.layout for tensor in column.values()} == {torch.strided}:
        if first(column).is_complex():
            return {task: as_real(g) for task, g in column.items()}, torch.view_as_complex
        return column, lambda combined: combined
    if all(tensor.is_sparse and not tensor.is_complex() for tensor in column.values()):
        return _compact(column)
    return make_plain({task: tensor.to_dense() for task, tensor in column.items()})


def _compact(column: Column) -> tuple[Column, Callable[[Tensor], Tensor]]:
    """Lays sparse gradients out over the union of their indices."""
    like = first(column)
    if any(g.sparse_dim() != like.sparse_dim() for g in column.values()):
        return make_plain({task: tensor.to_dense() for task, tensor in column.items()})
    tensors = [tensor.coalesce() for tensor in column.values()]
    indices, places = torch.cat([g.indices() for g in tensors], 1).unique(
        dim=1, return_inverse=True
    )
    compact = {}
    for task, g, place in zip(column, tensors, places.split([len(g.values()) for g in tensors])):
        values = g.values()
        compact[task] = values.new_zeros(indices.shape[1], *values.shape[1:])
        compact[task][place] = values
    return compact, lambda combined: torch.sparse_coo_tensor(
        indices, combined, like.shape, check_invariants=False
    )
