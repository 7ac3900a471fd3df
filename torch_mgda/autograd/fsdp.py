"""The passes under FSDP2.

The graph's leaves are temporary, gathered copies of the parameters, and only a real `backward`
makes FSDP2 reduce their gradients to shards. So a pass runs one, and takes what lands in `.grad`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .. import internals
from ..internals import Edge
from .exact import ExactPasses
from .features import FeaturePasses
from .jacobian import Jacobian
from .passes import Gradients, Passes


def _backward(
    passes: Passes, outputs: Sequence[Edge], seeds: Sequence[Tensor], last: bool
) -> Gradients:
    params: list[Any] = passes.balance.params
    earlier = [param.grad for param in params]
    for param in params:
        param.grad = None
    try:
        edges = [GradientEdge(*edge) for edge in outputs]
        torch.autograd.backward(edges, seeds, retain_graph=passes.retain or not last)
        shards = {
            n: param.grad.to_local() for n, param in enumerate(params) if param.grad is not None
        }
    finally:
        for param, grad in zip(params, earlier):
            param.grad = grad
    if not shards and any(isinstance(leaf, torch.nn.Parameter) for leaf in passes.graph.targets):
        raise RuntimeError(
            "FSDP2 kept the gradients back, which would mix the tasks. Leave "
            "set_requires_gradient_sync on, and accumulate with combine(..., accumulate=True)."
        )
    return shards


class ShardedExactPasses(ExactPasses):
    def inputs(self) -> list[Tensor]:
        return [] if self.accumulate else [p for p in self.balance.params if p.requires_grad]

    def differentiate(
        self, outputs: Sequence[Edge], seeds: Sequence[Tensor], mask: int, last: bool
    ) -> Gradients:
        reaches_model = any(
            isinstance(leaf, torch.nn.Parameter) for leaf in self.graph.tensors(mask)
        )
        return _backward(self, outputs, seeds, last) if reaches_model else {}


class ShardedFeaturePasses(FeaturePasses):
    """After the per-task passes, one plain backward in which the features' gradient is swapped."""

    def check(self) -> None:
        super().check()
        several = self.graph.common & self.heads
        only_parameters = all(
            isinstance(t, torch.nn.Parameter) for t in self.graph.tensors(self.trunk)
        )
        whole_trunk = self.hands_on or len(self.graph.roots) == 1
        simple = whole_trunk and only_parameters and not several and not self.nested
        if not simple or self.balance.chosen is not None:
            raise NotImplementedError(
                "Under FSDP2, features must split the model into a trunk that all tasks share and "
                "separate heads, without shared_params. Otherwise leave features out."
            )

    def inputs(self) -> list[Tensor]:
        return [param for param in self.balance.params if param.requires_grad]

    def task_gradients(self, task: int, scale: Tensor, last: bool) -> Gradients:
        mask = self.graph.reach[task] & self.used
        return self.differentiate([self.graph.roots[task]], [scale], mask, last)

    def run(self, scale: Tensor) -> Gradients:
        balance, jacobian = self.balance, Jacobian()
        with internals.hooks_suspended(self.graph.tensors(self.used)):
            self.collect(jacobian, scale, batched=False, last=False)
        # The report needs only to know whether anything is shared; no gradient depends on which.
        balance.agree(jacobian, {0: self.tasks.names[0] if len(self.tasks.names) == 1 else None})
        weighted = balance.combine(jacobian, self.weigh(jacobian), jacobian.columns)
        roots = list(self.graph.roots.values())
        with self.replacing(lambda bit: weighted.get(-1 - bit), self.used):
            shards = _backward(self, roots, [scale] * len(roots), last=True)
        return self.finish(balance.as_gradients(shards))
