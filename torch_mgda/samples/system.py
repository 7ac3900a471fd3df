"""One step's residuals and their Jacobian, summed over its micro-batches."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..graph.squares import Square, Squares
from .fast import FastPath
from .folded import FoldedJacobian, add_rows
from .groups import Dealt, Groups
from .layers import Layers
from .owners import Pass
from .plan import Plan, blocks_of, make_plan, outers_of


@dataclasses.dataclass
class Loss:
    """One loss, over the micro-batches so far."""

    squares: Tensor
    """The sum of its residuals' squares."""
    unit: float = 0.0
    """The factor on that sum in the loss. The residuals are kept without it."""
    count: int = 0
    """How many of its residuals have a weight."""
    total: float = 0.0
    """Its values, each times the factor on its micro-batch."""
    scales: float = 0.0
    """The sum of those factors."""


class System:
    def __init__(self, params: Sequence[Tensor], limit: int, seed: int, plan: Plan | None) -> None:
        """`limit` is the number of groups, and `plan` the last step's, in case it still fits."""
        self.params = params
        self.plan = plan
        self.groups = Groups(limit, seed)
        self.jacobian = FoldedJacobian(params)
        self.residuals = params[0].new_zeros(0, dtype=torch.float64)
        """Each group's sum."""
        self.losses: dict[str, Loss] = {}
        self.slow: dict[str, set[int]] = {}
        """For each loss, the parameters for which it took the slow path."""
        self.is_finite = True
        self._on_points: set[str] = set()

    @property
    def penalties(self) -> set[str]:
        """The losses that are on the parameters themselves, if there are others too."""
        return self.slow.keys() - self._on_points if self._on_points else set()

    def membership(self) -> Tensor:
        """A row for each of `groups.members`, which is 1 at its groups and 0 elsewhere."""
        rows = torch.zeros(len(self.groups.members), self.groups.size, device="cpu")
        for row, groups in zip(rows, self.groups.members.values()):
            row.index_fill_(0, groups, 1)
        return rows.to(self.residuals, non_blocking=True)

    def add(self, squares: Squares, layers: Layers, scale: float, fast: FastPath) -> None:
        """`scale` is the factor on the micro-batch's losses."""
        for task, value in squares.losses.items():
            loss = self.losses.setdefault(task, Loss(self.residuals.new_zeros(())))
            loss.total += scale * value
            loss.scales += scale
            self.is_finite &= math.isfinite(loss.total)
        if not (self.is_finite and squares.terms):
            return
        parts = self._deal(squares.terms, scale)
        plan = self.plan = self._differentiate(parts, layers, fast)
        added = self.groups.size - len(self.residuals)
        self.residuals = torch.nn.functional.pad(self.residuals, (0, added))
        for square, part, route in zip(squares.terms, parts, plan.routes):
            values = (part.residuals.double() * part.factors).flatten()
            add_rows(self.residuals, part.groups.flatten(), values)
            self.losses[square.task].squares += values @ values
            self.slow.setdefault(square.task, set()).update(route.slow)
            if not route.is_penalty:
                self._on_points.add(square.task)

    def _deal(self, squares: Sequence[Square], scale: float) -> list[Dealt]:
        sizes: dict[str, list[int]] = {}
        for square in squares:
            sizes.setdefault(square.task, []).append(square.residuals.numel())
            loss = self.losses[square.task]
            loss.count += square.active
            if square.task not in self.groups.members:
                loss.unit = max(loss.unit, scale * square.largest)
        dealt = self.groups.deal({task: sum(own) for task, own in sizes.items()})
        pieces = {task: zip(*(x.split(sizes[task]) for x in pair)) for task, pair in dealt.items()}
        parts = []
        for task, residuals, weights, _, _ in squares:
            groups, signs = (
                x.view(residuals.shape).to(residuals.device, non_blocking=True)
                for x in next(pieces[task])
            )
            factors = (weights.double() * (scale / self.losses[task].unit)).sqrt_() * signs
            parts.append(Dealt(residuals, groups, factors.to(residuals.dtype)))
        return parts

    def _differentiate(self, parts: list[Dealt], layers: Layers, fast: FastPath) -> Plan:
        count = self.groups.size
        plan = self.plan and self.plan.carried_over(layers, parts)
        passes = fast.run(plan, layers, parts, count) if plan else []
        misfits = _misfits(passes)
        if not plan or any(misfit > 0 for misfit in misfits):
            plan = make_plan(layers, parts, self.params, count)
            passes = fast.run(plan, layers, parts, count)
            misfits = _misfits(passes)
        self.is_finite = not any(map(math.isnan, misfits))
        blocks = (
            block
            for part, route in zip(parts, plan.routes)
            for block in blocks_of(part, route, self.params, count)
        )
        slow = {position for route in plan.routes for position in route.slow}
        self.jacobian.add(count, outers_of(passes), blocks, slow)
        return plan


def _misfits(passes: Sequence[Pass]) -> list[float]:
    probed = [each.misfits for each in passes if each.misfits is not None]
    return torch.cat(probed).tolist() if probed else []
