"""Reads and writes the parameters' `.grad`, outside any backward pass of ours."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .distributed import Ranks, like_parameter, local_piece
from .graph.parameters import Sharing
from .passes.gradients import add


def _values(params: list[Tensor]) -> list[Tensor]:
    present = (local_piece(param.grad) for param in params if param.grad is not None)
    return [grad.coalesce().values() if grad.is_sparse else grad for grad in present]


def are_cleared(params: list[Tensor], given: Iterable[int], may_wait: bool) -> bool:
    """Whether all are None or, if it may wait for the device to find out, zero.

    `given` are the positions that are known to have had a gradient.
    """
    if any(params[p].grad is None and params[p].requires_grad for p in given):
        return True
    values = _values(params)
    return not values or (may_wait and not any(grad.any() for grad in values))


def non_finite(params: list[Tensor], ranks: Ranks) -> Tensor:
    """1.0 if any is NaN or infinite, and otherwise 0.0. It stays on the device."""
    sums = [
        grad.sum(dtype=torch.promote_types(grad.dtype, torch.float32)).to(params[0].device)
        for grad in _values(params)
    ]
    total = torch.stack(sums).sum() if sums else torch.zeros((), device=params[0].device)
    return (~(ranks.mean(total) if ranks.shards else total).isfinite()).float()


@torch.no_grad()
def add_to(
    params: list[Tensor], gradients: dict[int, Tensor], sharing: Sharing, ranks: Ranks
) -> None:
    if ranks.size > 1 and not ranks.shards:  # no DDP hook will average these
        for position in sorted(sharing.owners):
            local = gradients.get(position, torch.zeros_like(params[position]))
            gradients[position] = ranks.mean(local.to_dense())
    for position, gradient in gradients.items():
        param = params[position]
        if not gradient.is_sparse:  # fused optimizers need the parameter's memory order
            gradient = torch.empty_like(param).copy_(like_parameter(gradient, param))
        param.grad = add(param.grad, gradient)
