"""The passes under FSDP2.

The graph's leaves are temporary, gathered copies of the parameters, and only a real `backward()`
makes FSDP2 reduce their gradients to this rank's pieces. So a pass runs one, and takes what lands
in `.grad`.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, Node

from ..graph.masks import Mask, members
from ..graph.parameters import Owners
from ..support.internals import Edge
from .backward import Backward
from .features import FeaturePasses
from .gradients import Gradients
from .jacobian import Jacobian
from .weighting import ParameterWeights

WHOLE_TRUNK = -1
"""Stands for the trunk's positions: the graph does not say which of the parameters those are."""


class ShardedBackward(Backward):
    def run(
        self, starts: Sequence[Edge], seeds: Sequence[Tensor], targets: Mask, last: bool
    ) -> Gradients:
        graph = self.call.graph
        if not targets & ~graph.features:
            return super().run(starts, seeds, targets, last)
        if not any(isinstance(leaf, nn.Parameter) for leaf in graph.tensors(targets)):
            return Gradients()
        params: list[Any] = self.call.params.tensors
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
        return self.call.trainable()

    def nodes(self) -> list[Node]:
        return self.call.graph.nodes

    def _passes_to_features(self, backward: Backward) -> Iterator[tuple[int, Gradients]]:
        return backward.each_task(last=False, within=self.split.features)

    def _trunk_owners(self) -> Owners:
        names = self.call.tasks.names
        return {WHOLE_TRUNK: names[0] if len(names) == 1 else None}

    def idle_features(self) -> Gradients:
        return Gradients()

    def apply(
        self, backward: Backward, jacobian: Jacobian, weighting: ParameterWeights
    ) -> Gradients:
        starts, seeds = backward.weighted_roots(weighting.heads, list(self.call.graph.roots))
        with self._replacing(jacobian.weighted_stand_ins(weighting.shared)):
            return backward.run(starts, seeds, self.split.heads | self.split.trunk, last=True)

    @contextlib.contextmanager
    def _replacing(self, gradients: dict[int, Tensor]) -> Iterator[None]:
        """Swaps the gradient that flows on from each feature for the one given."""

        def hook_for(feature: int, output: int) -> Callable[..., tuple[Tensor | None, ...]]:
            return lambda old: (*old[:output], gradients.get(feature), *old[output + 1 :])

        with contextlib.ExitStack() as stack:
            for feature in members(self.split.features):
                node, output = self.call.graph.feature_edges[feature]
                stack.enter_context(node.register_prehook(hook_for(feature, output)))
            yield
