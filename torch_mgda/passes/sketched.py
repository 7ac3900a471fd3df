"""`sketch`: compare short random summaries of the gradients, then run one weighted pass."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .. import kernels
from ..graph.parameters import Positions, Sharing
from ..kernels.columns import Column, sum_dtype
from .backward import Backward
from .base import Comparison, MeasuringPasses, compare_columns
from .gradients import Gradients
from .jacobian import Jacobian
from .sharing import find_overlap
from .weighting import ParameterWeights

BUCKETS = 2**18


class SketchedPasses(MeasuringPasses):
    """A gradient is kept until its parameter proves to be shared, so heads keep theirs.

    After that it is added to its task's count sketch, and dropped.
    """

    is_approximate = True

    def measure(self, backward: Backward, jacobian: Jacobian) -> Jacobian:
        sketches, hides_heads = jacobian.stand_ins.setdefault(0, {}), self.call.graph.hides_heads()
        jacobian.begin(self.call.tasks, backward.scale)
        for task, gradients in backward.each_task(last=False):
            jacobian.add(task, gradients)
            del gradients  # or it would live on through the next pass
            if hides_heads:
                jacobian.drop_zeros()
            shared = self._surely_shared(jacobian)
            self._fold(sketches, {p: jacobian.columns.pop(p) for p in shared})
            jacobian.not_kept.update(dict.fromkeys(shared))
        return jacobian

    def compare(self, jacobian: Jacobian, sharing: Sharing) -> Comparison:
        # Other ranks may have shown more to be shared. With nothing shared, the report is on all.
        compared = sharing.shared or jacobian.columns.keys()
        late = {p: column for p, column in jacobian.columns.items() if p in compared}
        sketches = {row: s.clone() if late else s for row, s in jacobian.stand_ins[0].items()}
        self._fold(sketches, late)
        return compare_columns(self.call, [sketches], [self._new_sketch()], len(sharing.tasks))

    def apply(
        self, backward: Backward, jacobian: Jacobian, weighting: ParameterWeights
    ) -> Gradients:
        graph, shared = self.call.graph, weighting.shared_positions
        kept = jacobian.weighted_sums(weighting, jacobian.columns.keys() - shared)
        gradients = Gradients(kept, outside=jacobian.weighted_outside(weighting))
        passes = self.call.by_weights(self.call.targets_at(shared, graph.reached), weighting)
        for weights, targets in passes:
            starts, seeds = backward.weighted_roots(weights, list(graph.roots))
            gradients |= backward.run(starts, seeds, targets, last=targets == passes[-1][1])
        return gradients

    def with_columns(self, backward: Backward, jacobian: Jacobian, wanted: Positions) -> Jacobian:
        again = Jacobian(jacobian.rows)
        within = self.call.targets_at(wanted, self.call.graph.reached)
        for task, gradients in backward.each_task(last=False, within=within):
            again.add(again.rows[self.call.tasks.names[task]], gradients)
        return again

    def _surely_shared(self, jacobian: Jacobian) -> list[int]:
        params, columns, known = self.call.params, jacobian.columns, self.call.overlapping
        if params.chosen:
            return [position for position in columns if position in params.chosen]
        shared = [
            p for p, c in columns.items() if p in jacobian.not_kept or (len(c) > 1 and p in known)
        ]
        # Looking only at powers of two keeps the work linear in the number of tasks.
        columns = jacobian.without(self.call.excluded).columns
        doubtful = {p: c for p, c in columns.items() if len(c) > 1 and len(c).bit_count() == 1}
        return [
            *shared,
            *find_overlap({p: c for p, c in doubtful.items() if p not in shared}).overlapping,
        ]

    def _new_sketch(self) -> Tensor:
        params = self.call.params.tensors
        return torch.zeros(
            self.wishes.buckets or BUCKETS, dtype=sum_dtype(params), device=params[0].device
        )

    def _fold(self, sketches: Column, columns: dict[int, Column]) -> None:
        """Adds each gradient in these columns to the sketch of its row."""
        rows: Iterable[int] = {row for column in columns.values() for row in column}
        for row in rows:
            if row not in sketches:
                sketches[row] = self._new_sketch()
            kernels.sketch(sketches[row], {p: c[row] for p, c in columns.items() if row in c})
