"""Reads and writes the parameters' `.grad`, where autograd cannot do it for us."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..distributed import Ranks, like_parameter, local_piece
from ..graph.parameters import Sharing
from ..passes.call import Call
from ..passes.gradients import add, stored_values
from ..support import internals


def _values(params: list[Tensor]) -> list[Tensor]:
    present = [grad for param in params if (grad := param.grad) is not None]
    return [g if type(g) is Tensor and not g.is_sparse else _plain(g) for g in present]


def _plain(grad: Tensor) -> Tensor:
    return stored_values(local_piece(grad))


def are_cleared(params: list[Tensor], given: Iterable[int], may_wait: bool) -> bool:
    """Whether all are None or, if it may wait for the device to find out, zero.

    `given` are the positions that are known to have had a gradient.
    """
    if any(params[p].grad is None and params[p].requires_grad for p in given):
        return True
    values = _values(params)
    return not values or (may_wait and not any(grad.any() for grad in values))


@torch.no_grad()
def non_finite(params: list[Tensor], ranks: Ranks) -> Tensor:
    """1.0 if any is NaN or infinite, else 0.0. It is on the device."""
    flag = internals.any_non_finite(_values(params), params[0].device)
    return ranks.maximum(flag) if ranks.sharded else flag


def add_where_unused(call: Call, gradients: dict[int, Tensor]) -> None:
    """For an earlier micro-batch's heads. DDP reads their `.grad` when its first hook fires."""
    for position, gradient in gradients.items():
        if call.is_unused_for_ddp(param := call.params.tensors[position]):
            param.grad = add(param.grad, gradient)


@torch.no_grad()
def add_to(
    params: list[Tensor], gradients: dict[int, Tensor], sharing: Sharing, ranks: Ranks
) -> None:
    if ranks.replicated:  # no DDP hook will average these
        for position in sorted(sharing.owners):
            local = gradients.get(position, torch.zeros_like(params[position]))
            gradients[position] = ranks.mean(local.to_dense())
    for position, gradient in gradients.items():
        param = params[position]
        if not gradient.is_sparse:  # fused optimizers need the parameter's memory order
            gradient = torch.empty_like(param).copy_(like_parameter(gradient, param))
        param.grad = add(param.grad, gradient)
