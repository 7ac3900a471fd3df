"""The passes under FSDP2.

The graph's leaves are temporary, gathered copies of the parameters, and only a real `backward()`
makes FSDP2 reduce their gradients to this rank's pieces. So a pass runs one, and takes what lands
in `.grad`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, Node

from .. import internals
from ..graph.masks import Mask
from ..graph.parameters import Sharing
from ..internals import Edge
from .backward import Backward
from .features import FeaturePasses
from .gradients import Gradients
from .jacobian import Jacobian, sum_columns


class ShardedBackward(Backward):
    def run(
        self, starts: Sequence[Edge], seeds: Sequence[Tensor], targets: Mask, last: bool
    ) -> Gradients:
        graph = self.batch.graph
        if not targets & ~graph.features:
            return super().run(starts, seeds, targets, last)
        if not any(isinstance(leaf, nn.Parameter) for leaf in graph.tensors(targets)):
            return Gradients()
        params: list[Any] = self.batch.params.tensors
        earlier = [param.grad for param in params]
        for param in params:
            param.grad = None
        try:
            edges = [GradientEdge(*edge) for edge in starts]
            torch.autograd.backward(edges, seeds, retain_graph=self.keep_graph or not last)
            pieces = {n: p.grad.to_local() for n, p in enumerate(params) if p.grad is not None}
        finally:
            for param, grad in zip(params, earlier):
                param.grad = grad
        if not pieces:
            raise RuntimeError(
                "FSDP2 kept the gradients back, which would mix the tasks. Leave "
                "set_requires_gradient_sync on, and accumulate with combine(..., accumulate=True)."
            )
        return Gradients(pieces)


class ShardedFeaturePasses(FeaturePasses):
    """After the per-task passes, one plain backward in which the features' gradient is swapped."""

    def inputs(self) -> list[Tensor]:
        return self.batch.trainable()

    def nodes(self) -> list[Node]:
        return self.batch.graph.nodes

    def measure(self, backward: Backward, jacobian: Jacobian) -> Jacobian:
        names, features = self.batch.tasks.names, self.split.features
        # The weights depend only on whether anything is shared, so one position speaks for all.
        jacobian.not_kept = {0: names[0] if len(names) == 1 else None}
        jacobian.begin(self.batch.tasks, backward.scale)
        with internals.hooks_suspended(self.batch.graph.tensors(features)):
            for task, gradients in backward.each_task(last=False, within=features):
                jacobian.add(task, gradients)
        return jacobian

    def apply(
        self, backward: Backward, jacobian: Jacobian, sharing: Sharing, weights: list[float]
    ) -> Gradients:
        roots, split = list(self.batch.graph.roots.values()), self.split
        weighted = sum_columns(jacobian.stand_ins, weights, jacobian.stand_ins)
        with self.replacing(weighted, split.features):
            seeds = [backward.scale] * len(roots)
            return backward.run(roots, seeds, split.heads | split.trunk, last=True)
