"""What ranks tell each other, so that they all find the same weights."""

import hashlib
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

from ..kernels.columns import Column, as_real, sum_dtype

Group: TypeAlias = "dist.ProcessGroup | Literal['default'] | None"
Owners = dict[int, str | None]
"""For each reached parameter, by position: the one task that reaches it, or None for several."""


def merge_owners(owners: Owners, more: Owners) -> None:
    for position, owner in more.items():
        owners[position] = owner if owners.get(position, owner) == owner else None


def check_group(group: Group) -> None:
    if group not in ("default", None) and not isinstance(group, dist.ProcessGroup):
        raise ValueError(f"process_group must be 'default', None or a ProcessGroup, not {group!r}.")


class Ranks:
    """A process group; of size 1 if there is none."""

    def __init__(self, group: Group, device: torch.device) -> None:
        active = group is not None and dist.is_available() and dist.is_initialized()
        self.group = None if isinstance(group, str) else group
        self.size = dist.get_world_size(self.group) if active else 1
        self.device = device

    def agree(self, tasks: list[str], named: bool, owners: Owners) -> tuple[list[str], Owners]:
        """The tasks and owners over all ranks. If all see the same, that costs 16 bytes."""
        if self.size == 1:
            return tasks, owners
        digest = hashlib.blake2b(repr((tasks, sorted(owners.items()))).encode(), digest_size=7)
        code = int.from_bytes(digest.digest(), "big")
        extremes = torch.tensor([code, -code], device=self.device)
        dist.all_reduce(extremes, dist.ReduceOp.MAX, self.group)
        if extremes.sum() == 0:
            return tasks, owners
        views: list[Any] = [None] * self.size
        dist.all_gather_object(views, (tasks, named, owners), self.group)
        all_tasks, all_named, all_owners = zip(*views)
        if not all(all_named) and len(set(map(len, all_tasks))) > 1:
            raise ValueError(
                f"The ranks passed {[len(names) for names in all_tasks]} losses, so positions "
                "do not tell which is which. Pass a dict, or 0.0 for a task that a batch lacks."
            )
        merged: Owners = {}
        for more in all_owners:
            merge_owners(merged, more)
        return list(dict.fromkeys(name for names in all_tasks for name in names)), merged

    def mean(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        total = tensor.to(self.device, memory_format=torch.contiguous_format, copy=True)
        dist.all_reduce(total, group=self.group)
        return total.to(tensor.device) / self.size

    def scatter_sums(self, columns: Sequence[Column], like: Sequence[Tensor], tasks: int) -> Column:
        """This rank's slice of each task's gradient, summed over the ranks.

        `like` gives each column's shape, for a rank may have no gradient for it at all.
        """
        like = [as_real(tensor.detach()) for tensor in like]
        sizes = [tensor.numel() for tensor in like]
        length = -(-sum(sizes) // self.size)
        whole = torch.zeros(length * self.size, dtype=sum_dtype(like), device=self.device)
        pieces = [piece.view(t.shape) for piece, t in zip(whole[: sum(sizes)].split(sizes), like)]
        slices = {}
        for task in range(tasks):
            for piece, column in zip(pieces, columns):
                if task in column:
                    piece.copy_(as_real(column[task].to_dense()))
                else:
                    piece.zero_()
            slices[task] = whole.new_empty(length)
            dist.reduce_scatter(slices[task], list(whole.chunk(self.size)), group=self.group)
        return slices
