"""A held step: one ordinary backward pass, with weights that are known already."""

import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..distributed import has_unsynced_gradients, is_without_sync, waits_for_all_parameters
from ..passes.losses import LossValues, SentLosses, send_losses
from ..passes.ways import WAYS
from ..rules.base import Weights, default_weight
from ..support.host import on_device
from .arguments import Arguments
from .guards import guard_factors
from .run import HeldReport
from .schedule import wants_measuring_for_new_task


def held_loss(args: Arguments, weights: Weights) -> Tensor:
    return _WeightedSum.apply(HeldStep.of(args, weights), args.tasks.vector, *_idle_inputs(args))


def _idle_inputs(args: Arguments) -> list[Tensor]:
    """Tensors that the backward pass must visit, although it may have no gradient for them."""
    run, tasks, ranks = args.run, args.tasks, args.ranks
    if not tasks.vector.requires_grad:
        return [*args.call.with_idle_parameters([]), torch.zeros((), requires_grad=True)]
    # DDP waits for the head of a task that this rank lacks.
    lacks_task = ranks.replicated and not {
        *tasks.differentiable(),
        *run.goals.untrained,
    }.issuperset(run.progress.tasks)
    if lacks_task and waits_for_all_parameters(args.params):
        return [param for param in args.params if param.requires_grad]
    return []


class HeldStep(NamedTuple):
    args: Arguments
    weights: Weights
    without_sync: bool
    """Whether `combine` was called under DDP's `no_sync`."""

    @classmethod
    def of(cls, args: Arguments, weights: Weights) -> "HeldStep":
        return cls(args, weights, args.ranks.replicated and is_without_sync(args.params))

    def send(self, scale: Tensor) -> tuple[LossValues | SentLosses, Tensor | None]:
        """Starts the losses on their way to the CPU. Also returns the guards' factors, if any."""
        run, tasks, ranks = self.args.run, self.args.tasks, self.args.ranks
        factors = guard_factors(self.weights.guards, tasks)
        new_task = not ranks.alone and wants_measuring_for_new_task(self.args, self.weights)
        return send_losses(
            tasks, scale, factors, ranks, run.progress.tasks, new_task, run.goals.needs_means
        ), factors

    def record(self, losses: LossValues | SentLosses) -> None:
        """Adds this backward pass to the open step."""
        args, run = self.args, self.args.run
        measured = run.progress.measured
        unsynced = self.without_sync or (args.ranks.sharded and has_unsynced_gradients())
        step = run.enter_backward(args.params, args.params[0].is_cpu, unsynced)
        # The losses are to be in the same units as on a measuring step.
        were_kept = WAYS[measured.mode].keeps_gradients if measured and measured.mode else True
        joint = args.accumulate or (run.options.joint and args.mode.keeps_gradients and were_kept)
        step.add_held(args.tasks.names, self.weights, losses, joint)
        run.latest = HeldReport(
            run.progress, self.weights, tuple(step.losses), step.joint, run.goals.excluded
        )
        run.buffers.release()


class _WeightedSum(torch.autograd.Function):
    """Has the value of the plain sum, and the gradient of the weighted one."""

    @staticmethod
    def forward(ctx: Any, step: HeldStep, losses: Tensor, *idle: Tensor) -> Tensor:
        ctx.step, ctx.idle = step, len(idle)
        return losses.sum()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        step: HeldStep = ctx.step
        args, weights = step.args, step.weights
        losses, factors = step.send(scale)
        step.record(losses)
        default = default_weight(weights)
        values = tuple(map(weights.shared.get, args.tasks.names, itertools.repeat(default)))
        dtype = torch.float64 if scale.dtype is torch.float64 else torch.float32
        gradient = on_device(values, dtype, scale.device) * scale
        return None, gradient if factors is None else gradient * factors, *[None] * ctx.idle
