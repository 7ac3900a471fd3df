"""Keeps what is needed of many batches' gradients, within a given memory."""

import bisect
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..descent.denoised import Products
from ..distributed import Ranks, local_piece
from ..kernels.columns import Column, as_real, sum_dtype
from ..kernels.plain import has_float64

BLOCKS = 32
LEAST_WIDTH = 64
MEANS_SHARE = 0.4  # of the memory; the blocks take the rest
CHUNK = 2**20  # numbers that are made float64 at a time


class Kept(NamedTuple):
    """Of one task's gradients on one parameter."""

    total: Tensor
    blocks: Tensor
    squares: Tensor


class Summaries:
    """For each parameter and task: the gradient's sum over all batches, and over each block.

    A gradient that is wider than the memory allows is kept as a count sketch. The sums over all
    batches are far fewer than the blocks', and so are kept wider.
    """

    def __init__(
        self, params: Sequence[Tensor], tasks_at: Mapping[int, int], ranks: Ranks, memory: int
    ) -> None:
        """`tasks_at` is the number of tasks that are expected to reach each parameter."""
        self.ranks = ranks
        self.dtype = sum_dtype(params)
        self.devices = [ranks.device if ranks.sharded else param.device for param in params]
        self.sizes = [as_real(local_piece(param.detach())).numel() for param in params]
        expected = [(self.sizes[position], tasks) for position, tasks in tasks_at.items()]
        numbers = memory / self.dtype.itemsize
        self.width = _widest(expected, MEANS_SHARE * numbers)
        self.block_width = min(_widest(expected, (1 - MEANS_SHARE) * numbers / BLOCKS), self.width)
        self.counts = torch.zeros(BLOCKS, dtype=torch.float64, device="cpu")
        self._block = 0
        self._kept: dict[int, dict[str, Kept]] = {}
        # Allocated between the gradients, these would keep the heap from reusing their room.
        self._unused = {p: [self._zeros(p) for _ in range(n)] for p, n in tasks_at.items()}

    def _zeros(self, position: int) -> Kept:
        size = min(self.sizes[position], self.width)
        total = torch.zeros(size, dtype=self.dtype, device=self.devices[position])
        blocks = total.new_zeros(BLOCKS, min(size, self.block_width))
        place = total.device if has_float64(total.device) else "cpu"
        return Kept(total, blocks, torch.zeros((), dtype=torch.float64, device=place))

    def begin_batch(self) -> None:
        number = int(self.counts.sum())
        if self.ranks.replicated:  # under FSDP2, the ranks' batches come as one
            number = number * self.ranks.size + self.ranks.rank
        self._block = number % BLOCKS
        self.counts[self._block] += 1

    def add(self, task: str, position: int, gradient: Tensor) -> None:
        summary = self._summary(gradient, position, self.width)
        own = self._kept.setdefault(position, {})
        if task not in own:
            unused = self._unused.get(position)
            own[task] = unused.pop() if unused else self._zeros(position)
        total, blocks, squares = own[task]
        total += summary
        blocks[self._block] += self._summary(summary, ~position, self.block_width)
        squares += kernels.gram([{0: summary}], 1).view(())

    def _summary(self, gradient: Tensor, key: int, width: int) -> Tensor:
        if gradient.numel() * (1 + gradient.is_complex()) <= width:
            return as_real(gradient.to_dense()).flatten().to(self.dtype)
        sketch = torch.zeros(width, dtype=self.dtype, device=gradient.device)
        kernels.sketch(sketch, {key % 2**31: gradient})
        return sketch

    def is_sketched(self, positions: Collection[int]) -> bool:
        sketched = any(self.sizes[position] > self.width for position in positions)
        return bool(self.ranks.maximum(torch.tensor(float(sketched), device="cpu")))

    def sums(self, position: int, tasks: Sequence[str]) -> tuple[Column, Tensor]:
        """This rank's, by the task's index; and a tensor of their shape."""
        own = self._kept.get(position, {})
        size = min(self.sizes[position], self.width)
        like = torch.empty(size, dtype=self.dtype, device=self.devices[position])
        return {row: own[task].total for row, task in enumerate(tasks) if task in own}, like

    def products(self, position: int, tasks: Sequence[str]) -> Products:
        """Over all ranks, which must call this together."""
        ranks = self.ranks
        counts = ranks.sum(self.counts) if ranks.replicated else self.counts
        own = self._kept.get(position, {})
        width = min(self.sizes[position], self.block_width)
        crossed = counts.new_zeros(BLOCKS, len(tasks), len(tasks))
        for columns in torch.arange(width, device="cpu").split(CHUNK // BLOCKS // len(tasks) + 1):
            chunk = counts.new_zeros(BLOCKS, len(tasks), len(columns))
            for row, task in enumerate(tasks):
                if task in own:
                    blocks = own[task].blocks
                    chunk[:, row] = blocks.index_select(1, columns.to(blocks.device)).cpu()
            chunk = ranks.sum(chunk) if ranks.replicated else chunk
            crossed.baddbmm_(chunk, (chunk.sum(0) - chunk).mT)
        squares = counts.new_tensor([own[task].squares if task in own else 0 for task in tasks])
        lengths = crossed.sum(0).diagonal().clamp(min=0)
        is_sketched = self.sizes[position] > width
        variance = lengths.outer(lengths) * is_sketched / self.block_width
        if ranks.sharded:  # each rank has a piece, and some may hold copies
            crossed = ranks.mean(crossed) * ranks.shards
            variance = ranks.mean(variance) * ranks.shards
        squares = ranks.mean(squares) * (ranks.shards or ranks.size)
        return Products(crossed[counts > 0], counts[counts > 0], squares, variance)


def _widest(expected: Sequence[tuple[int, int]], numbers: float) -> int:
    """The most numbers to keep of any gradient. `expected` has each size, and how many have it."""
    largest = max((size for size, _ in expected), default=0)

    def needed(width: int) -> int:
        return sum(min(size, width) * count for size, count in expected)

    if needed(largest) <= numbers:  # what is left over may serve a parameter that comes later
        return max(largest, int(numbers) // max(sum(count for _, count in expected), 1))
    return max(bisect.bisect(range(largest), numbers, key=needed) - 1, LEAST_WIDTH)
