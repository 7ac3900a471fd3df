"""The groups' gradients, in float64, and their products. A vector here spans all parameters."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from .general import Block

PAIR_COST = 100  # the bookkeeping for one pair of factored rows, in multiply-adds
ROWS_AT_A_TIME = 192


class Outer(NamedTuple):
    """Each row of `left` and of `right` adds their outer product to its group's gradient."""

    position: int
    left: Tensor
    right: Tensor
    groups: Tensor


class _Matrix(NamedTuple):
    """The gradients of some parameters, side by side."""

    positions: list[int]
    values: Tensor


class FoldedJacobian:
    """A parameter's gradients are formed, unless its Gram matrix is cheaper from their factors."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self.sizes = [param.numel() for param in params]
        self.count = 0
        """The number of groups."""
        self._like = params[0].new_zeros(0, dtype=torch.float64)
        self._matrices: list[_Matrix] = []
        self._factored: dict[int, Outer] = {}

    @property
    def is_formed(self) -> bool:
        return not self._factored

    def add(
        self, count: int, outers: Iterable[Outer], blocks: Iterable[Block], slow: set[int]
    ) -> None:
        """Adds to the gradients of `count` groups. `slow` are the parameters that have blocks."""
        self._grow(count)
        uses = {position: [outer] for position, outer in self._factored.items()}
        for outer in outers:
            uses.setdefault(outer.position, []).append(outer)
        formed = slow.union(*(matrix.positions for matrix in self._matrices))
        self._factored = {
            position: _joined(own)
            for position, own in uses.items()
            if position not in formed and self._is_cheaper_factored(own)
        }
        views = self._views(slow | (uses.keys() - self._factored.keys()))
        for position in uses.keys() - self._factored.keys():
            # Factors that were kept are in float64, and are folded apart from those in float32.
            for _, alike in itertools.groupby(uses[position], lambda outer: outer.left.dtype):
                _, lefts, rights, groups = zip(*alike)
                out = views[position].view(count, lefts[0].shape[1], rights[0].shape[1])
                kernels.fold(out, lefts, rights, torch.cat(groups))
        for block in blocks:
            views[block.position].index_add_(0, block.groups, block.gradients.double())

    def scale(self, factors: Sequence[float]) -> None:
        """Multiplies each parameter's gradients."""
        for position, view in self._views(set()).items():
            if factors[position] != 1:
                view *= factors[position]
        for position, outer in self._factored.items():
            self._factored[position] = outer._replace(left=outer.left * factors[position])

    def gram(self) -> Tensor:
        """The groups' inner products."""
        parts = [kernels.row_products(values) for _, values in self._matrices]
        gram = sum(parts[1:], parts[0]) if parts else self._like.new_zeros(self.count, self.count)
        for outer in self._factored.values():
            gram += _factored_gram(outer, self.count)
        return gram

    def times(self, vector: Tensor) -> Tensor:
        """Each group's change under this step."""
        pieces = vector.split(self.sizes)
        result = self._like.new_zeros(self.count)
        for positions, values in self._matrices:
            result.addmv_(values, torch.cat([pieces[position] for position in positions]))
        for position, left, right, groups in self._factored.values():
            add_rows(
                result, groups, (left @ pieces[position].view(left.shape[1], -1) * right).sum(1)
            )
        return result

    def transposed(self, weights: Tensor) -> Tensor:
        """The groups' gradients, added up with these weights."""
        result = weights.new_zeros(sum(self.sizes))
        pieces = result.split(self.sizes)
        for positions, values in self._matrices:
            sums = (weights @ values).split([self.sizes[position] for position in positions])
            for position, piece in zip(positions, sums):
                pieces[position].copy_(piece)
        for position, left, right, groups in self._factored.values():
            pieces[position].copy_((left.T @ (right * weights[groups, None])).flatten())
        return result

    def dense(self) -> Tensor:
        """All of it, if it `is_formed`."""
        views = self._views(set(range(len(self.sizes))))
        return torch.cat([views[position] for position in range(len(self.sizes))], 1)

    def _is_cheaper_factored(self, uses: list[Outer]) -> bool:
        rows = sum(outer.groups.numel() for outer in uses)
        height = uses[0].left.shape[1]
        width = uses[0].right.shape[1]
        return rows**2 * (height + width + PAIR_COST) < self.count**2 * height * width

    def _grow(self, count: int) -> None:
        if added := count - self.count:
            self._matrices = [
                _Matrix(positions, torch.nn.functional.pad(values, (0, 0, 0, added)))
                for positions, values in self._matrices
            ]
        self.count = count

    def _views(self, needed: set[int]) -> dict[int, Tensor]:
        """Of each parameter that is formed. Those `needed` get a place if they have none."""
        if new := sorted(needed.difference(*(matrix.positions for matrix in self._matrices))):
            width = sum(self.sizes[position] for position in new)
            self._matrices.append(_Matrix(new, self._like.new_zeros(self.count, width)))
        return {
            position: view
            for positions, values in self._matrices
            for position, view in zip(
                positions, values.split([self.sizes[p] for p in positions], 1)
            )
        }


def _factored_gram(outer: Outer, count: int) -> Tensor:
    """Two outer products' inner product is that of their left factors times that of their right."""
    _, left, right, groups = outer
    half = left.new_zeros(count, count)
    for start in range(0, len(groups), ROWS_AT_A_TIME):
        own = slice(start, start + ROWS_AT_A_TIME)
        pairs = (left[start:] @ left[own].T).mul_(right[start:] @ right[own].T)
        pairs[:ROWS_AT_A_TIME] /= 2  # these come again with the transpose
        by_group = add_rows(pairs.new_zeros(count, pairs.shape[1]), groups[start:], pairs)
        add_rows(half, groups[own], by_group.T.contiguous())
    return half + half.T


def _joined(uses: list[Outer]) -> Outer:
    """A row without a group has a gradient of zero, so it may join any."""
    _, lefts, rights, groups = zip(*uses)
    left = torch.cat(lefts).double()
    right = torch.cat(rights).double()
    return Outer(uses[0].position, left, right, torch.cat(groups).clamp(min=0))


def add_rows(out: Tensor, groups: Tensor, rows: Tensor) -> Tensor:
    """On a GPU, `index_add_` would add in an order that differs from run to run."""
    if out.is_cpu:
        return out.index_add_(0, groups, rows)
    return out.index_put_((groups,), rows, accumulate=True)
