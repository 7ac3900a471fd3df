"""The Jacobian: every task's gradient, summed over the micro-batches of one step."""

import dataclasses
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from torch import Tensor

from .. import kernels
from ..graph.parameters import Owners, merge_owners
from ..graph.tasks import Tasks
from ..kernels.columns import Column, first
from ..support.host import to_host
from .gradients import Gradients, add, stored_values
from .weighting import ParameterWeights, TaskWeights


class MicroBatch(NamedTuple):
    tasks: tuple[str, ...]
    losses: Tensor
    scale: Tensor
    """Its gradients are multiplied by this, and its losses are not."""
    constant: tuple[str, ...] = ()
    """The tasks whose loss has no graph."""


@dataclasses.dataclass
class Jacobian:
    """It has a row for each task, and a column for each parameter. Nothing is concatenated."""

    rows: dict[str, int] = dataclasses.field(default_factory=dict)
    named: bool = True
    """Whether the user named the tasks."""
    micro_batches: list[MicroBatch] = dataclasses.field(default_factory=list)
    columns: dict[int, Column] = dataclasses.field(default_factory=dict)
    """By the parameter's position in the optimizer."""
    vacant: set[int] = dataclasses.field(default_factory=set)
    """The columns that hold one zero gradient, and belong to no task."""
    stand_ins: dict[int, Column] = dataclasses.field(default_factory=dict)
    """What is compared in place of columns that were not kept: sketches, or features' gradients."""
    not_kept: Owners = dataclasses.field(default_factory=dict)
    """The parameters that `stand_ins` stand for."""
    outside: dict[int, Column] = dataclasses.field(default_factory=dict)
    """For the leaves that the optimizer does not hold, by `id`; of the latest micro-batch."""
    sums_outside: bool = False
    """Whether those will take the plain sum, and so are added up at once, in the first row."""
    may_share_partly: bool = False
    """As in `Graph`, for the latest micro-batch."""
    needs_whole_gradients: bool = False
    """Whether the graph has shown that `stand_ins` would mislead."""

    def begin(self, tasks: Tasks, scale: Tensor) -> list[int]:
        """Starts a micro-batch. Returns the row of each of its tasks."""
        self.named, self.outside = tasks.named, {}
        self.micro_batches.append(
            MicroBatch(tasks.names, tasks.vector.detach(), scale, tasks.constant)
        )
        return [self.rows.setdefault(name, len(self.rows)) for name in tasks.names]

    def add(self, row: int, gradients: Gradients) -> None:
        self.vacant -= gradients.parameters.keys()
        for position, gradient in gradients.parameters.items():
            column = self.columns.setdefault(position, {})
            column[row] = add(column[row], gradient) if row in column else gradient
        for feature, gradient in gradients.features.items():
            self.stand_ins.setdefault(feature, {})[row] = gradient
        for key, gradient in gradients.outside.items():
            column, place = self.outside.setdefault(key, {}), 0 if self.sums_outside else row
            column[place] = add(column.get(place), gradient)

    def drop_zeros(self) -> None:
        """Forgets gradients that are exactly zero: their task does not really reach the parameter.

        One is kept if all are zero, so that the parameter still gets a gradient.
        """
        entries = [(position, row) for position, column in self.columns.items() for row in column]
        values = (self.columns[position][row] for position, row in entries)
        counts = [stored_values(g).count_nonzero() for g in values]
        for (position, row), count in zip(entries, to_host(counts)):
            if count:
                continue
            if len(self.columns[position]) > 1:
                del self.columns[position][row]
            else:
                self.vacant.add(position)

    def owners(self) -> Owners:
        names = list(self.rows)
        kept: Owners = {
            position: names[next(iter(column))] if len(column) == 1 else None
            for position, column in self.columns.items()
            if position not in self.vacant
        }
        return merge_owners(kept, self.not_kept) if self.not_kept else kept

    def without(self, tasks: Collection[str]) -> "Jacobian":
        """A view that lacks these tasks' gradients."""
        if not (rows := {self.rows[task] for task in tasks if task in self.rows}):
            return self
        columns = {
            p: {r: g for r, g in c.items() if r not in rows} for p, c in self.columns.items()
        }
        return dataclasses.replace(self, columns={p: c for p, c in columns.items() if c})

    def in_order(self, tasks: Sequence[str]) -> "Jacobian":
        """With its rows in this order. `tasks` may have more than this rank has seen."""
        if list(self.rows) == list(tasks):
            return self
        rows = {name: row for row, name in enumerate(tasks)}
        moved = [rows[name] for name in self.rows]

        def reordered(columns: dict[int, Column]) -> dict[int, Column]:
            return {key: {moved[row]: g for row, g in c.items()} for key, c in columns.items()}

        parts = {
            name: reordered(getattr(self, name)) for name in ("columns", "stand_ins", "outside")
        }
        return dataclasses.replace(self, rows=rows, **parts)  # type: ignore[arg-type]

    def weighted_sums(
        self, weighting: ParameterWeights, positions: Iterable[int] | None = None
    ) -> dict[int, Tensor]:
        """Each column's sum, with the weights that its parameter takes."""
        left = {p: self.columns[p] for p in (self.columns if positions is None else positions)}
        sums: dict[int, Tensor] = {}
        for group, weights in reversed(weighting.groups):
            sums |= self._sums({p: left.pop(p) for p in sorted(group & left.keys())}, weights)
        if all(weight == 1 for weight in weighting.heads.values()):  # a head then needs no copy
            sums |= {p: first(left.pop(p)) for p in list(left) if len(left[p]) == 1}
        return sums | self._sums(left, weighting.heads)

    def weighted_outside(self, weighting: ParameterWeights) -> dict[int, Tensor]:
        if self.sums_outside or not self.outside:
            return self.summed_outside()
        return self._sums(self.outside, weighting.outside)

    def summed_outside(self) -> dict[int, Tensor]:
        return {key: first(column) for key, column in self.outside.items()}

    def weighted_stand_ins(self, weights: TaskWeights) -> dict[int, Tensor]:
        return self._sums(self.stand_ins, weights)

    def _sums(self, columns: dict[int, Column], weights: TaskWeights) -> dict[int, Tensor]:
        factors = [weights.get(task, 0.0) for task in self.rows]
        return dict(zip(columns, kernels.weighted_sums(list(columns.values()), factors)))
