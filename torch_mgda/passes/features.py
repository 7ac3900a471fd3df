"""`features`: compare the tasks at the trunk's output, and run the trunk backwards only once.

This is MGDA-UB, of Sener and Koltun (2018).
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping

from torch import Tensor
from torch.autograd.graph import Node

from .. import internals, kernels
from ..graph.masks import Mask, members, overlap
from ..graph.parameters import Owners, Sharing
from ..graph.trunk import Split
from .backward import Backward
from .base import Comparison, MeasuringPasses
from .batch import Batch
from .gradients import Gradients
from .jacobian import Jacobian
from .weighting import Weighting


class FeaturePasses(MeasuringPasses):
    def __init__(self, batch: Batch, split: Split, batched: bool = False) -> None:
        super().__init__(batch)
        self.split, self.batched = split, batched
        all_shared = batch.locally_shared(split.trunk, split.reached_by_several) == split.trunk
        self.leaves_trunk_to_caller = all_shared and not batch.graph.ddp_outputs
        """Usually the whole trunk takes the weighted gradient, and the user's own backward pass
        can carry it on from the features. Otherwise the trunk needs passes of its own."""

    def inputs(self) -> list[Tensor]:
        ends = self.split.features if self.leaves_trunk_to_caller else self.split.trunk
        return self.batch.with_idle_parameters(self.batch.graph.tensors(self.split.heads | ends))

    def nodes(self) -> list[Node]:
        graph = self.batch.graph
        return graph.loss_nodes if self.leaves_trunk_to_caller else graph.nodes

    def measure(self, backward: Backward, jacobian: Jacobian) -> Jacobian:
        graph, split = self.batch.graph, self.split
        jacobian.not_kept = self._trunk_owners()
        jacobian.begin(self.batch.tasks, backward.scale)
        run = backward.all_tasks_at_once if self.batched else backward.each_task
        # Where one feature feeds another, the trunk's pass will add that part of its gradient.
        blocked = self.replacing({}, split.features if split.nested else 0)
        with blocked, internals.hooks_suspended(graph.tensors(split.features)):
            for task, gradients in run(not split.nested):
                jacobian.add(task, gradients)
        if graph.hides_heads():
            jacobian.drop_zeros()
        return jacobian

    def compare(self, jacobian: Jacobian, sharing: Sharing) -> Comparison:
        # Ranks hold different examples, so their features are different coordinates.
        columns = list(jacobian.stand_ins.values())
        gram = kernels.gram(columns, len(sharing.tasks)) * (1 / self.batch.ranks.size)
        return Comparison(gram, kernels.noise(columns))

    def apply(self, backward: Backward, jacobian: Jacobian, weighting: Weighting) -> Gradients:
        gradients = Gradients(jacobian.weighted_sums(weighting), outside=jacobian.outside)
        if self.leaves_trunk_to_caller:
            return gradients | Gradients(features=jacobian.weighted_stand_ins(weighting.shared))
        passes = self.batch.by_weights(self.split.trunk, weighting)
        for weights, targets in passes:
            seeds = jacobian.weighted_stand_ins(weights)
            starts = [self.batch.graph.feature_edges[feature] for feature in seeds]
            last = targets == passes[-1][1]
            gradients |= backward.run(starts, list(seeds.values()), targets, last)
        return gradients

    @contextlib.contextmanager
    def replacing(self, gradients: Mapping[int, Tensor], features: Mask) -> Iterator[None]:
        """Swaps the gradient that flows on from each of `features` for that given, or for None."""

        def hook_for(feature: int, output: int) -> Callable[..., tuple[Tensor | None, ...]]:
            return lambda old: (*old[:output], gradients.get(feature), *old[output + 1 :])

        with contextlib.ExitStack() as stack:
            for feature in members(features):
                node, output = self.batch.graph.feature_edges[feature]
                stack.callback(node.register_prehook(hook_for(feature, output)).remove)
            yield

    def _trunk_owners(self) -> Owners:
        reach, names = self.split.trunk_reach, self.batch.tasks.names
        several = overlap(reach.values())
        owners: Owners = dict.fromkeys(self.batch.positions(several))
        for task, mask in reach.items():
            owners |= dict.fromkeys(self.batch.positions(mask & ~several), names[task])
        return owners
