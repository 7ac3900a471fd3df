"""The exact mode: keep every task's gradient, then add them up with the weights."""

from torch import Tensor
from torch.autograd.graph import Node

from ..graph.parameters import Sharing
from .backward import Backward
from .base import Comparison, MeasuringPasses, Wishes, compare_columns
from .buffers import JacobianBuffers
from .call import Call, Layout
from .gradients import Gradients
from .jacobian import Jacobian
from .memory import check_room
from .weighting import ParameterWeights


class ExactPasses(MeasuringPasses):
    keeps_gradients = True

    def __init__(self, call: Call, wishes: Wishes) -> None:
        super().__init__(call, wishes)
        self.buffers = wishes.buffers or JacobianBuffers()
        self.stored = wishes.stored
        self.accumulate = wishes.only_stores
        self.tasks_per_pass = wishes.tasks_per_pass

    def inputs(self) -> list[Tensor]:
        call = self.call
        if call.ranks.sharded:
            return [] if self.accumulate else call.trainable()
        leaves = call.graph.tensors(call.graph.reached)
        if not self.accumulate:
            earlier = (call.params.tensors[position] for position in self.stored)
            leaves += [param for param in earlier if not call.is_unused_for_ddp(param)]
        if self.accumulate and call.ranks.alone:
            leaves = [leaf for leaf in leaves if id(leaf) not in call.params.positions]
        return call.with_idle_parameters(leaves)

    def left_unfreed(self) -> list[Node]:
        graph = self.call.graph
        return graph.loss_nodes[0 if self.tasks_per_pass else graph.last_task_nodes :]

    def measure(self, backward: Backward, jacobian: Jacobian) -> Jacobian:
        rows = jacobian.begin(self.call.tasks, backward.scale)
        if self.tasks_per_pass:
            for task, gradients in backward.in_batches(True, self.tasks_per_pass):
                jacobian.add(rows[task], gradients)
        else:
            self._add_each_task(backward, jacobian, rows)
        if self.call.graph.hides_heads():
            jacobian.drop_zeros()
        return jacobian

    def compare(self, jacobian: Jacobian, sharing: Sharing) -> Comparison:
        return compare_exactly(self.call, jacobian, sharing)

    def apply(
        self, backward: Backward, jacobian: Jacobian, weighting: ParameterWeights
    ) -> Gradients:
        sums = jacobian.weighted_sums(weighting)
        self.buffers.reclaim(weighting.shared_positions)
        return Gradients(sums, outside=jacobian.weighted_outside(weighting))

    def _add_each_task(self, backward: Backward, jacobian: Jacobian, rows: list[int]) -> None:
        graph = self.call.graph
        # A buffer is written over in the next step, so it must hold nothing that lasts until then.
        reusable = not (jacobian.columns or self.accumulate or graph.hides_heads())
        buffered = set(self.call.positions(graph.reached_by_several) if reusable else ())
        self.buffers.before_pass(len(graph.roots))
        for number, (task, gradients) in enumerate(backward.each_task(last=True), 1):
            if number == 1:
                check_room(self.call, gradients)
            found = gradients.parameters
            for position in buffered & found.keys():
                found[position] = self.buffers.keep(position, found[position])
            jacobian.add(rows[task], gradients)
            if number < len(graph.roots):
                self.buffers.before_pass(len(graph.roots))


def compare_exactly(layout: Layout, jacobian: Jacobian, sharing: Sharing) -> Comparison:
    # With nothing shared, the tasks' own parameters are compared, just for the report.
    positions = sorted(sharing.shared or sharing.owners)
    columns = [jacobian.columns.get(position, {}) for position in positions]
    like = [layout.params.tensors[position] for position in positions]
    return compare_columns(layout, columns, like, len(sharing.tasks))
