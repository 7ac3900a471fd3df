"""The per-task gradients of one step, summed over its micro-batches."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..kernels import Column
from .tasks import Tasks


def add(a: Tensor | None, b: Tensor) -> Tensor:
    """Never in place, as autograd may hand one tensor to several parameters."""
    if a is None:
        return b
    return b + a if a.is_sparse else a + b  # torch adds sparse to dense, not dense to sparse


def to_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Flat float64 copies on the CPU, for one wait on each device."""
    flat = [tensor.detach().flatten() for tensor in tensors]
    for device in {tensor.device for tensor in flat if not tensor.is_cpu}:
        places = [place for place, tensor in enumerate(flat) if tensor.device == device]
        parts = torch.cat([flat[p] for p in places]).cpu().split([len(flat[p]) for p in places])
        for place, part in zip(places, parts):
            flat[place] = part
    return [tensor.double() for tensor in flat]


class Jacobian:
    """Gradients arrive multiplied by the backward pass's incoming gradient, the `scale`."""

    def __init__(self) -> None:
        self.tasks: dict[str, int] = {}
        self.named = True
        self.columns: dict[int, Column] = {}
        """By the parameter's position in the optimizer."""
        self.vacant: set[int] = set()
        """The columns that hold one zero gradient, and belong to no task."""
        self.batch_tasks: list[tuple[str, ...]] = []
        self.batch_losses: list[Tensor] = []
        self.batch_scales: list[Tensor] = []

    def begin_batch(self, tasks: Tasks, scale: Tensor) -> list[int]:
        """Returns the row of each of the batch's tasks."""
        self.named = tasks.named
        self.batch_tasks.append(tasks.names)
        self.batch_losses.append(tasks.vector.detach())
        self.batch_scales.append(scale)
        return [self.tasks.setdefault(name, len(self.tasks)) for name in tasks.names]

    def add(self, row: int, gradients: Mapping[int, Tensor]) -> None:
        self.vacant -= gradients.keys()
        for position, gradient in gradients.items():
            column = self.columns.setdefault(position, {})
            column[row] = add(column[row], gradient) if row in column else gradient

    def drop_zeros(self) -> None:
        """Takes a parameter's gradient of exactly zero as none at all, unless it is the last."""
        entries = [(p, row) for p, column in self.columns.items() if p >= 0 for row in column]
        values = (self.columns[position][row] for position, row in entries)
        counts = [(g.coalesce().values() if g.is_sparse else g).count_nonzero() for g in values]
        for (position, row), count in zip(entries, to_host(counts)):
            if count:
                continue
            if len(self.columns[position]) > 1:
                del self.columns[position][row]
            else:
                self.vacant.add(position)

    def renumber(self, names: Sequence[str]) -> None:
        if list(self.tasks) == list(names):
            return
        tasks = {name: row for row, name in enumerate(names)}
        moved = [tasks[name] for name in self.tasks]
        for position, column in self.columns.items():
            self.columns[position] = {moved[row]: g for row, g in column.items()}
        self.tasks = tasks
