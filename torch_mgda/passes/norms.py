"""Estimates the norms of thousands of gradients, at a cost that does not grow with their number.

Take g, the gradient of w . losses, as a function of w. For a vector z of random signs, the gradient
of <g, z> with respect to w holds <g_i, z> for every task i, and its square's mean is |g_i|^2.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..graph.parameters import Sharing
from .backward import Backward
from .base import Comparison, MeasuringPasses
from .gradients import Gradients
from .jacobian import Jacobian
from .sharing import find_overlap
from .weighting import ParameterWeights

SHARED_PROBES, HEAD_PROBES = 32, 8  # with 32, a norm is typically off by an eighth
SAMPLED_TASKS = 4  # their true gradients tell the shared parameters from heads in one tensor
SHARED, HEADS = 0, 1


class NormPasses(MeasuringPasses):
    """Its Gram matrix is diagonal: it says nothing of the angles between the gradients."""

    is_approximate = True
    has_angles = False

    def measure(self, backward: Backward, jacobian: Jacobian) -> Jacobian:
        call = self.call
        jacobian.begin(call.tasks, backward.scale)
        tasks = [task for task in call.graph.roots if call.tasks.names[task] not in call.excluded]
        for task in tasks[:: -(-len(tasks) // SAMPLED_TASKS)]:
            root, reach = call.graph.roots[task], call.graph.reach[task] & call.in_optimizer
            jacobian.add(task, backward.run([root], [backward.scale], reach, last=False))
        shared = call.params.chosen or call.overlapping | find_overlap(jacobian.columns).overlapping
        try:
            squares = self._squared_norms(backward.scale, shared or frozenset(jacobian.columns))
            jacobian.stand_ins[0] = dict(enumerate(squares))
        except RuntimeError as error:  # some operation has no second derivative
            if isinstance(error, torch.OutOfMemoryError):
                raise
            jacobian.needs_whole_gradients = True
        return jacobian

    @torch.enable_grad()
    def _squared_norms(self, scale: Tensor, shared: frozenset[int]) -> list[Tensor]:
        """On the shared parameters, and on the others."""
        call, losses = self.call, self.call.tasks.vector
        assert call.graph.joint_root is not None
        positions = call.positions(call.graph.reached)
        weights = torch.ones_like(losses, requires_grad=True)
        gradients = torch.autograd.grad(
            [GradientEdge(*call.graph.joint_root)],
            [call.params.tensors[position] for position in positions],
            [weights],
            create_graph=True,
        )
        squares = []
        for is_shared, probes in ((True, SHARED_PROBES), (False, HEAD_PROBES)):
            own = [g for p, g in zip(positions, gradients) if (p in shared) == is_shared]
            squares.append(_mean_squares(own, weights, probes) * scale.float().square())
        return squares

    def compare(self, jacobian: Jacobian, sharing: Sharing) -> Comparison:
        squares = jacobian.stand_ins.get(0) or dict.fromkeys(
            (SHARED, HEADS), torch.zeros(len(sharing.tasks))
        )
        return Comparison(squares[SHARED].diag(), 0.0, squares[HEADS])

    def can_trust(self, sharing: Sharing, gram: Tensor) -> bool:
        return not sharing.needs_whole_gradients

    def apply(
        self, backward: Backward, jacobian: Jacobian, weighting: ParameterWeights
    ) -> Gradients:
        graph = self.call.graph
        starts, seeds = backward.weighted_roots(weighting.shared, list(graph.roots))
        return backward.run(starts, seeds, graph.reached, last=True)


def _mean_squares(gradients: Sequence[Tensor], weights: Tensor, probes: int) -> Tensor:
    total = torch.zeros_like(weights, dtype=torch.float32)
    if not (gradients := [gradient for gradient in gradients if gradient.requires_grad]):
        return total
    generator = torch.Generator(weights.device).manual_seed(0)  # the run's own numbers stay
    for _ in range(probes):
        signs = [
            torch.empty_like(g).bernoulli_(0.5, generator=generator).mul_(2).sub_(1)
            for g in gradients
        ]
        (products,) = torch.autograd.grad(gradients, weights, signs, retain_graph=True)
        total += products.float().square()
    return total / probes
