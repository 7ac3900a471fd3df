"""A held step of a rule that gives the heads other weights than the shared parameters.

It must read the graph to tell them apart. `Balanced` never comes here.
"""

import dataclasses
from collections.abc import Callable

from torch import Tensor

from ...distributed import check_has_every_shard
from ...passes.call import Call
from ...passes.combined_loss import Step, combined_loss, running
from ...passes.gradients import Gradients
from ...passes.sharded import WHOLE_TRUNK, ShardedFeaturePasses
from ...rules.base import Weights, default_weight
from ...rules.papers.mgda_weights import extras_of
from ..arguments import Arguments
from ..held import HeldStep
from ..schedule import wants_measuring_for_new_task
from ..weighing import for_parameters
from .held_passes import HeldPasses, HoldingPasses
from .sharded_passes import ShardedHeldFeaturePasses, ShardedHeldPasses

# The weight of a solved task can pass float32's range, and every later step would be skipped.
LARGEST_WEIGHT = 1e30


def per_parameter_loss(
    args: Arguments, weights: Weights, measuring: Callable[[Call], Step]
) -> Tensor:
    """`measuring` makes a measuring step, which this one may yet have to become."""
    sharing = args.run.progress.sharing
    assert sharing is not None
    # Under FSDP2 with features, no measurement has shown which parameters are heads.
    call = args.read_graph(args.mode.features if sharing.owners.keys() == {WHOLE_TRUNK} else ())
    new_task = wants_measuring_for_new_task(args, weights)
    passes = _plan(args, call, _for_every_task(args, weights))
    instead = measuring(call) if new_task and not args.ranks.alone else None
    return combined_loss(_HeldStepWithHeads(HeldStep.of(args, weights), passes, instead))


@dataclasses.dataclass(frozen=True)
class _HeldStepWithHeads:
    held: HeldStep
    passes: HoldingPasses
    instead: Step | None
    """If this rank has a new task. Only in the backward pass do the ranks learn whether all do."""

    def inputs(self) -> list[Tensor]:
        return self.passes.inputs()

    def backward(self, scale: Tensor, keep_graph: bool) -> Gradients:
        losses, factors = self.held.send(scale)
        if self.instead and losses.read().ranks_with_new_task == self.held.args.ranks.size:
            return self.instead.backward(scale, keep_graph=True)
        with running(self.passes, scale, keep_graph) as backward:
            if factors is not None:
                backward = dataclasses.replace(backward, guard_factors=factors)
            gradients = self.passes.run(backward)
        self.held.record(losses)
        return gradients


def _plan(args: Arguments, call: Call, given: Weights) -> HoldingPasses:
    measured, sharing = args.run.progress.measured, args.run.progress.sharing
    assert sharing is not None
    assert measured is not None
    weights = for_parameters(given, sharing, args.tasks.names)
    spare = measured._weights_by_name
    if not call.ranks.sharded:
        return HeldPasses(call, weights, sharing, spare, args.run.passes_communicate)
    check_has_every_shard(call.trainable(), call.graph.leaves)
    if not call.graph.features:
        return ShardedHeldPasses(call, weights, sharing, spare)
    return ShardedHeldFeaturePasses(ShardedFeaturePasses(call), weights)


def _for_every_task(args: Arguments, weights: Weights) -> Weights:
    """A task that only some ranks have may never be measured, and must be trained all the same."""
    assert weights.heads is not None
    new: dict[str, float] = {}
    if not all(map(weights.shared.__contains__, args.tasks.differentiable())):
        losses = zip(args.tasks.names, args.tasks.vector.tolist())  # this rank waits anyway
        new = {t: _new_weight(weights, abs(x)) for t, x in losses if t not in weights.shared}
    if not new and max([0, *weights.shared.values(), *weights.heads.values()]) <= LARGEST_WEIGHT:
        return weights
    shared, heads = (
        {task: min(weight, LARGEST_WEIGHT) for task, weight in {**new, **given}.items()}
        for given in (weights.shared, weights.heads)
    )
    return dataclasses.replace(weights, shared=shared, heads=heads)


def _new_weight(weights: Weights, loss: float) -> float:
    if extras_of(weights).divides_new_by_loss:
        return 1 / loss if loss > 0 else 0.0
    return default_weight(weights)
