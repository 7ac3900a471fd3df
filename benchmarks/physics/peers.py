"""The other ways of weighting. Each builds the backward pass of a step."""

from collections.abc import Callable

import torch
from torch import Tensor
from torchjd import aggregation, autojac

Backward = Callable[[dict[str, Tensor], int], None]
"""Takes the losses and the step's number, and leaves the update in `.grad`."""
Targets = Callable[[dict[str, Tensor], dict[str, float]], dict[str, float]]
"""From each loss's flat gradient and its present weight to the weight that it should have."""


def _is_equation(name: str) -> bool:
    return name.startswith("equation")


def fixed(weight: float, params: list[Tensor]) -> Backward:
    """The same weight on all conditions."""

    def backward(losses: dict[str, Tensor], step: int) -> None:
        scaled = (x if weight == 1 or _is_equation(n) else weight * x for n, x in losses.items())
        sum(scaled).backward()

    return backward


def _averaged(targets: Targets, every: int, params: list[Tensor]) -> Backward:
    """Now and then, each weight moves a tenth of the way to its target."""
    weights: dict[str, float] = {}

    def flat_gradient(loss: Tensor) -> Tensor:
        parts = torch.autograd.grad(loss, params, retain_graph=True, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts])

    def backward(losses: dict[str, Tensor], step: int) -> None:
        if step % every == 0:
            wanted = targets({name: flat_gradient(loss) for name, loss in losses.items()}, weights)
            weights.update({n: 0.9 * weights.get(n, 1.0) + 0.1 * w for n, w in wanted.items()})
        sum(weights.get(name, 1.0) * loss for name, loss in losses.items()).backward()

    return backward


def gradient_norms(params: list[Tensor]) -> Backward:
    """Wang, Sankaran, Wang and Perdikaris (2023): equal norms, a hundred times in a run."""

    def targets(gradients: dict[str, Tensor], weights: dict[str, float]) -> dict[str, float]:
        norms = torch.stack([gradient.norm() for gradient in gradients.values()])
        return dict(zip(gradients, (norms.mean() / norms.clamp(min=1e-20)).tolist()))

    return _averaged(targets, 20, params)


def annealing(params: list[Tensor]) -> Backward:
    """Wang, Teng and Perdikaris (2021): the equations' largest entry, over a condition's mean.

    That mean is of the weighted gradient. The variant without the weight does far worse here.
    """

    def targets(gradients: dict[str, Tensor], weights: dict[str, float]) -> dict[str, float]:
        largest = sum(g for name, g in gradients.items() if _is_equation(name)).abs().max()
        means = {
            n: weights.get(n, 1.0) * g.abs().mean()
            for n, g in gradients.items()
            if not _is_equation(n)
        }
        return {name: float(largest / mean.clamp(min=1e-20)) for name, mean in means.items()}

    return _averaged(targets, 10, params)


def config(params: list[Tensor]) -> Backward:
    """Liu, Chu and Thuerey (2025), as TorchJD has it."""
    aggregator = aggregation.ConFIG()

    def backward(losses: dict[str, Tensor], step: int) -> None:
        autojac.backward(list(losses.values()), inputs=params, parallel_chunk_size=1)
        autojac.jac_to_grad(params, aggregator)
        for param in params:  # a fused optimizer needs the parameter's memory order
            param.grad = param.grad.contiguous()

    return backward
