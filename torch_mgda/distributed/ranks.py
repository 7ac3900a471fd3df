"""What the ranks tell each other, so that they all find the same weights."""

import contextlib
import hashlib
import sys
from collections.abc import Collection, Iterator, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

from ..graph.parameters import Owners, merge_owners
from ..kernels.columns import Column, as_real, sum_dtype
from ..support.host import Readback
from .shards import compute_device, count_shards

Group: TypeAlias = "dist.ProcessGroup | Literal['default'] | None"


def check_group(group: Group) -> None:
    if group not in ("default", None) and not isinstance(group, dist.ProcessGroup):
        raise ValueError(f"process_group must be 'default', None or a ProcessGroup, not {group!r}.")


def may_checkpoint_distributed() -> bool:
    imported = "torch.distributed.checkpoint" in sys.modules
    return imported and dist.is_available() and dist.is_initialized()


class View(NamedTuple):
    """What a rank has seen in its backward passes. `Sharing` explains the fields."""

    tasks: tuple[str, ...]
    named: bool
    owners: Owners
    weighed_owners: Owners
    """The same without the tasks that a goal weighs."""
    overlapping: Collection[int]
    partial: bool
    needs_whole_gradients: bool


class Lineup(NamedTuple):
    tasks: Sequence[str]
    communicates: bool
    """Whether the passes of any rank talk to the others."""


class _Failure(NamedTuple):
    message: str


def _joint_order(lists: Sequence[tuple[tuple[str, ...], bool]]) -> tuple[str, ...]:
    """From each rank's tasks, and whether the user named them."""
    counts = [len(tasks) for tasks, _ in lists]
    if not all(named for _, named in lists) and len(set(counts)) > 1:
        raise ValueError(
            f"The ranks passed {counts} losses, so positions do not tell which is which. Pass a "
            "dict, or 0.0 for a task that a batch lacks."
        )
    return tuple(dict.fromkeys(task for tasks, _ in lists for task in tasks))


class Ranks:
    """The processes that train these parameters together. A lone process is a group of one."""

    def __init__(self, group: Group, params: Sequence[Tensor]) -> None:
        self.is_initialized = dist.is_available() and dist.is_initialized()
        self.group = None if isinstance(group, str) else group
        active = self.is_initialized and group is not None
        self.size = dist.get_world_size(self.group) if active else 1
        self._first_param = params[0]
        self.shards = count_shards(params, self.size) if self.is_initialized else 0
        """Under FSDP2, the pieces that each parameter is cut into; otherwise 0."""
        self.sharded = bool(self.shards)
        """Under FSDP2, also with one rank."""
        self.alone = self.size == 1
        self.replicated = not (self.alone or self.sharded)
        """Several ranks each have the whole model, as under DDP."""

    @property
    def device(self) -> torch.device:
        return compute_device(self._first_param)

    def agree_on_passes(self, tasks: Sequence[str], communicates: bool) -> Lineup:
        """Before the passes: the order in which all ranks run them. `tasks` are those with a graph.

        If the passes themselves talk to other ranks, each rank must run the very same ones.
        """
        views = self._differing((tuple(tasks), communicates))
        if views is None:
            return Lineup(tasks, communicates)
        communicates = any(view[1] for view in views)
        if communicates and len({frozenset(view[0]) for view in views}) > 1:
            raise ValueError(
                f"The ranks have gradients for different tasks: {[list(v[0]) for v in views]}. "
                "Under FSDP2 or SyncBatchNorm, every rank must run every task's backward pass. For "
                "a task that a batch lacks, pass a zero that depends on it: 0 * head(z).sum()."
            )
        everyone = dict.fromkeys(task for view in views for task in view[0])
        return Lineup([task for task in everyone if task in tasks], communicates)

    @contextlib.contextmanager
    def telling_of_failure(self) -> Iterator[None]:
        """For work just before `agree`, where the other ranks would wait for ever."""
        try:
            yield
        except Exception as error:
            self._differing(_Failure(f"{type(error).__name__}: {error}"))
            raise

    def agree(self, view: View) -> View:
        """What all ranks have seen, with the tasks in one order."""
        if self.alone:
            return view
        views = self._differing(
            view._replace(
                owners=dict(sorted(view.owners.items())),
                weighed_owners=dict(sorted(view.weighed_owners.items())),
                overlapping=sorted(view.overlapping),
            )
        )
        if views is None:
            return view
        return View(
            _joint_order([(v.tasks, v.named) for v in views]),
            view.named,
            merge_owners(*(v.owners for v in views)),
            merge_owners(*(v.weighed_owners for v in views)),
            {position for v in views for position in v.overlapping},
            any(v.partial or v.owners != view.owners for v in views),
            any(v.needs_whole_gradients for v in views),
        )

    def _differing(self, view: object) -> list[Any] | None:
        """Each rank's view, or None if they are all the same. To find that out costs 16 bytes."""
        if self.alone:
            return None
        code = int.from_bytes(hashlib.blake2b(repr(view).encode(), digest_size=7).digest(), "big")
        extremes = torch.tensor([code, -code], device=self.device)
        dist.all_reduce(extremes, dist.ReduceOp.MAX, self.group)
        if extremes.sum() == 0:
            return None
        views: list[Any] = [None] * self.size
        dist.all_gather_object(views, view, self.group)
        for rank, other in enumerate(views):
            if isinstance(other, _Failure) and not isinstance(view, _Failure):
                raise RuntimeError(f"Rank {rank} failed in its backward passes. {other.message}")
        return views

    @property
    def rank(self) -> int:
        return 0 if self.alone else dist.get_rank(self.group)

    def sum(self, tensor: Tensor) -> Tensor:
        return tensor if self.alone else self._reduced(tensor, dist.ReduceOp.SUM)

    def mean(self, tensor: Tensor) -> Tensor:
        return tensor if self.alone else self.sum(tensor) / self.size

    def sum_without_waiting(self, tensor: Tensor) -> Readback:
        """It may overwrite the tensor."""
        tensor = tensor.to(self.device)
        return Readback(tensor, dist.all_reduce(tensor, group=self.group, async_op=True).wait)

    def maximum(self, tensor: Tensor) -> Tensor:
        return tensor if self.alone else self._reduced(tensor, dist.ReduceOp.MAX)

    def _reduced(self, tensor: Tensor, operation: Any) -> Tensor:
        result = tensor.to(self.device, memory_format=torch.contiguous_format, copy=True)
        dist.all_reduce(result, operation, self.group)
        return result.to(tensor.device)

    def share_out(
        self, columns: Sequence[Column], like: Sequence[Tensor], tasks: int
    ) -> tuple[list[Column], float]:
        """This rank's part of the gradients of the whole batch, so that ranks divide the work.

        The Gram matrix of that part, times the factor returned, has the true one as its mean over
        the ranks. `like` gives each column's shape, as a rank may have no gradient for it at all.
        """
        if not (self.replicated and like):  # FSDP2's gradients are such parts already
            return [column for column in columns if column], max(self.shards, 1)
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
        return [slices], 1 / self.size
