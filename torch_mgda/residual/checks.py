"""The set-ups under which `ResidualMGDA`'s step would be wrong, or would not fit in memory."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import Node

from ..distributed import Ranks
from ..kernels.plain import has_float64
from ..support import internals

MOST_PARAMETERS = 1_000_000

HALF = (
    "ResidualMGDA needs float32 or float64, as half precision rounds away the residuals that it "
    "solves for. Leave out autocast and the scaler, and call model.float()."
)


def check_parameters(params: Sequence[Tensor]) -> None:
    """`params` are those that are trained."""
    dtypes = {param.dtype for param in params}
    if any(dtype.is_complex for dtype in dtypes):
        raise TypeError("ResidualMGDA needs real parameters. Hold their two parts as real ones.")
    if dtypes - {torch.float32, torch.float64}:
        raise TypeError(HALF)
    if (count := sum(param.numel() for param in params)) > MOST_PARAMETERS:
        raise ValueError(
            f"ResidualMGDA trains at most {MOST_PARAMETERS:,} parameters, not {count:,}: it keeps "
            "hundreds of gradients of each. Use a smaller network, freeze a part of it, or use "
            "MGDAOptimizer.physics_informed."
        )


def check_graph(nodes: Sequence[Node], params: Sequence[Tensor]) -> None:
    if internals.has_16_bits(nodes):
        raise TypeError(HALF)
    devices = {param.device for param in params}
    if len(devices) > 1 or not all(map(has_float64, devices)):
        raise ValueError(
            "ResidualMGDA needs all parameters on one device, which has float64, but they are on "
            f"{sorted(map(str, devices))}. Move them all to one GPU, or to the CPU."
        )
    if any(map(internals.is_reentrant_checkpoint, nodes)):
        raise ValueError(
            "A re-entrant checkpoint hides its parameters from ResidualMGDA. Pass "
            "use_reentrant=False."
        )


def check_alone(ranks: Ranks) -> None:
    if not ranks.alone or ranks.sharded:
        raise NotImplementedError(
            "ResidualMGDA runs in one process: DDP and FSDP average gradients, and its step needs "
            "the whole Jacobian. For more points, call backward() on several micro-batches before "
            "step(). If each rank trains a model of its own, pass process_group=None."
        )


def check_no_other_gradient(params: Sequence[Tensor]) -> None:
    """`combine` leaves zeros in `.grad`, so anything else came from a loss that it has not seen."""
    grads = [param.grad.to_dense().flatten() for param in params if param.grad is not None]
    if grads and torch.cat(grads).nan_to_num_(0).any():
        raise RuntimeError(
            "The parameters have a gradient that did not come through combine, and ResidualMGDA "
            "cannot use it. Call zero_grad(), and then optimizer.combine(losses).backward() with "
            "every term among the losses."
        )


def check_fixed(fixed: Collection[str], tasks: Collection[str]) -> None:
    if unknown := [task for task in fixed if task not in tasks]:
        raise ValueError(
            f"fixed names {unknown}, but the losses so far are {list(tasks)}. Correct the "
            "spelling, or pass 0.0 for a term until it comes."
        )
