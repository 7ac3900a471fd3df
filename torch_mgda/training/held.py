"""A step between measurements: one backward pass, with weights that are known already."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from ..distributed import Ranks, holds_gradients_back
from ..graph.parameters import trainable_positions
from ..graph.tasks import Tasks
from ..graph.trunk import split_at_features
from ..passes.base import HoldingPasses
from ..passes.batch import Batch
from ..passes.combined_loss import combined_loss, running
from ..passes.gradients import Gradients
from ..passes.held import HeldPasses
from ..passes.sharded import (
    WHOLE_TRUNK,
    ShardedFeaturePasses,
    ShardedHeldFeaturePasses,
    ShardedHeldPasses,
)
from ..passes.totals import SentLosses, send_losses
from ..rules.base import Weights
from ..support.host import to_device
from . import refusals
from .measuring import MeasuringStep, for_parameters, read_batch
from .run import HeldReport, Run

# The weight of a solved task can pass float32's range, and every later step would be skipped.
LARGEST_WEIGHT = 1e30


def held_loss(
    run: Run,
    params: list[Tensor],
    ranks: Ranks,
    tasks: Tasks,
    features: list[Tensor],
    accumulate: bool,
) -> Tensor | None:
    """None if these losses must be measured after all."""
    weights = run.goals.hold(run.progress.state)
    present = tasks.differentiable()
    new_task = any(task not in weights.shared for task in present)
    may_measure = ranks.size == 1 and not run.open.held_back  # one of several ranks cannot decide
    if new_task and weights._measures_new and may_measure:
        return None
    assert run.progress.measured is not None
    keeps_gradients = not features and {run.options.mode, run.progress.measured.mode}.isdisjoint(
        ("sketch", "features")
    )
    joint = accumulate or (run.options.joint and keeps_gradients)
    step = HeldStep(run, params, ranks, tasks, weights, joint, new_task)
    if weights.heads is not None:
        return _with_heads_apart(step, features)
    # DDP waits for the head of a task that this rank lacks, which only the graph can show.
    lacks_task = ranks.size > 1 and not ranks.shards and not {*present} >= {*run.progress.tasks}
    if lacks_task or not tasks.vector.requires_grad:
        batch = read_batch(run, params, ranks, tasks, [])
        return combined_loss(_StepOnGraph(step, _plan(step, batch), None))
    return _WeightedSum.apply(tasks.vector, step)


@dataclasses.dataclass(frozen=True)
class HeldStep:
    run: Run
    params: list[Tensor]
    ranks: Ranks
    tasks: Tasks
    weights: Weights
    joint: bool
    new_task: bool

    def send(self, scale: Tensor) -> SentLosses:
        return send_losses(self.tasks, scale, self.ranks, self.run.progress.tasks, self.new_task)

    def cuts(self, dtype: torch.dtype) -> Tensor | None:
        """`Weights._cuts`, on the device: a jump is bounded in the very step that has it."""
        ceilings, names, losses = self.weights._ceilings, self.tasks.names, self.tasks.vector
        if not ceilings or (
            losses.is_cpu and not self.weights._cuts(dict(zip(names, losses.tolist())))
        ):
            return None  # on the CPU, looking first costs no wait
        pairs = [ceilings.get(task, (math.inf, 0.0)) for task in names]
        losses = losses.detach().abs().to(dtype)
        ceiling, usual = to_device(pairs, dtype, losses.device).unbind(1)
        return torch.where(losses > ceiling, usual / losses, 1.0)

    def note(self, losses: SentLosses) -> None:
        """Adds this backward pass to the open step."""
        run, progress = self.run, self.run.progress
        step = run.enter_backward(self.params, may_wait=self.params[0].is_cpu)
        step.losses.append(losses)
        step.weights = self.weights
        step.unchecked, step.joint = True, step.joint or self.joint
        assert progress.measured is not None
        run.latest = HeldReport(
            progress.measured, self.weights, tuple(step.losses), step.joint, progress.age
        )
        run.buffers.release()


class _WeightedSum(torch.autograd.Function):
    """Has the value of the plain sum, and the gradient of the weighted one."""

    @staticmethod
    def forward(ctx: Any, losses: Tensor, step: HeldStep) -> Tensor:
        ctx.step = step
        return losses.sum()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor, None]:
        step: HeldStep = ctx.step
        step.note(step.send(scale))
        step.run.open.held_back = bool(step.ranks.shards) and holds_gradients_back()
        weights, others = step.weights.shared, step.weights._others or 1.0
        factors = [weights.get(task, others) for task in step.tasks.names]
        dtype = torch.promote_types(scale.dtype, torch.float32)
        seeds, cuts = to_device(factors, dtype, scale.device) * scale, step.cuts(dtype)
        return seeds if cuts is None else seeds * cuts, None


# The rest reads the graph, mainly for rules that give the heads other weights than the trunk.


@dataclasses.dataclass(frozen=True)
class _StepOnGraph:
    step: HeldStep
    passes: HoldingPasses
    instead: MeasuringStep | None
    """If this rank has a new task. Only in the backward pass do the ranks learn whether all do."""

    def inputs(self) -> list[Tensor]:
        return self.passes.inputs()

    def backward(self, scale: Tensor, keep_graph: bool) -> Gradients:
        losses = self.step.send(scale)
        if self.instead and losses.ranks_with_new_task == self.step.ranks.size:
            return self.instead.backward(scale, keep_graph=True)
        with running(self.passes, scale, keep_graph) as backward:
            cuts = self.step.cuts(torch.promote_types(scale.dtype, torch.float32))
            gradients = self.passes.run(dataclasses.replace(backward, cuts=cuts))
        self.step.note(losses)
        return gradients


def _with_heads_apart(step: HeldStep, features: list[Tensor]) -> Tensor | None:
    run, sharing = step.run, step.run.progress.sharing
    assert sharing is not None
    # Under FSDP2 with features, no measurement has shown which parameters are heads.
    needs_features = sharing.owners.keys() == {WHOLE_TRUNK}
    if run.progress.has_thawed(trainable_positions(step.params)) or (
        needs_features and not features
    ):
        return None
    batch = read_batch(run, step.params, step.ranks, step.tasks, features if needs_features else [])
    alone = step.ranks.size == 1
    if alone and not sharing.shared and batch.locally_shared(*[batch.graph.reached_by_several] * 2):
        return None  # the tasks were measured apart, and now meet
    instead = MeasuringStep(run, batch) if step.new_task else None
    return combined_loss(_StepOnGraph(step, _plan(step, batch), instead))


def _plan(step: HeldStep, batch: Batch) -> HoldingPasses:
    progress = step.run.progress
    assert progress.sharing is not None
    assert progress.measured is not None
    weights = for_parameters(_for_every_task(step), progress.sharing, step.tasks.names)
    if step.weights.heads is None and not batch.ranks.shards:  # one pass, whatever others do
        return HeldPasses(batch, weights, progress.sharing, weights.shared, needs_lineup=False)
    spare = dict(zip(progress.measured.tasks, progress.measured.weights.tolist()))
    if not batch.ranks.shards:
        return HeldPasses(batch, weights, progress.sharing, spare, step.run.passes_communicate)
    refusals.check_holds_every_shard(batch)
    if not batch.graph.features:
        return ShardedHeldPasses(batch, weights, progress.sharing, spare)
    split = split_at_features(batch.graph)
    refusals.check_split(batch, split)
    return ShardedHeldFeaturePasses(ShardedFeaturePasses(batch, split), weights)


def _for_every_task(step: HeldStep) -> Weights:
    """A task that only some ranks have may never be measured, and must be trained all the same."""
    weights, new = step.weights, {}
    if step.new_task:  # this rank waits for the others anyway
        losses = zip(step.tasks.names, step.tasks.vector.tolist())
        sizes = {task: abs(loss) for task, loss in losses if task not in weights.shared}
        new = {t: weights._others or (1 / size if size > 0 else 0.0) for t, size in sizes.items()}
    if (
        not new
        and max([0, *weights.shared.values(), *(weights.heads or {}).values()]) <= LARGEST_WEIGHT
    ):
        return weights
    shared, heads = ({**new, **given} for given in (weights.shared, weights.heads or {}))
    for given in (shared, heads):
        given.update({task: LARGEST_WEIGHT for task, w in given.items() if w > LARGEST_WEIGHT})
    return dataclasses.replace(
        weights, shared=shared, heads=None if weights.heads is None else heads
    )
