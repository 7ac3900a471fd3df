"""Reads one call of `combine`, checks it, and picks the way to run its backward passes."""

from torch import Tensor

from . import refusals
from .descent.holding import Held
from .descent.levels import sizes_of
from .descent.weights import Rule
from .distributed import Ranks
from .graph.parameters import Parameters
from .graph.tasks import Tasks
from .graph.trunk import split_at_features
from .graph.walk import Graph
from .options import Options
from .passes.base import HoldingPasses, MeasuringPasses
from .passes.batch import Batch
from .passes.buffers import JacobianBuffers
from .passes.exact import ExactPasses
from .passes.features import FeaturePasses
from .passes.held import HeldPasses
from .passes.sharded import (
    WHOLE_TRUNK,
    ShardedFeaturePasses,
    ShardedHeldFeaturePasses,
    ShardedHeldPasses,
)
from .passes.sketched import SketchedPasses
from .passes.weighting import Group, Weighting
from .state import State


def read_batch(
    options: Options,
    state: State,
    params: list[Tensor],
    ranks: Ranks,
    tasks: Tasks,
    features: list[Tensor],
) -> Batch:
    refusals.check_features_are_computed(features)
    graph = Graph(tasks.vector, features)
    batch = Batch(tasks, graph, Parameters(params, options.shared_params), ranks, state.overlapping)
    refusals.check_batch(batch, options)
    return batch


def plan_measuring(
    options: Options, state: State, batch: Batch, buffers: JacobianBuffers, accumulate: bool
) -> MeasuringPasses:
    if batch.graph.features:
        split = split_at_features(batch.graph)
        refusals.check_split(batch, split)
        at_features = ShardedFeaturePasses if batch.ranks.shards else FeaturePasses
        return at_features(batch, split, options.tasks_in_a_pass)
    if options.sketch:
        return SketchedPasses(batch, options.sketch)
    earlier = state.open_step.jacobian
    stored = frozenset(earlier.columns if earlier else ())
    return ExactPasses(batch, buffers, stored, accumulate, options.tasks_in_a_pass)


def plan_holding(rule: Rule, state: State, batch: Batch, held: Held) -> HoldingPasses:
    assert state.sharing is not None  # it is set along with the held weights
    sizes = sizes_of(state.memory.levels) if rule.follows_losses else {}
    groups = [Group(state.sharing.shared, held.weights(sizes))]
    groups += [
        Group(positions, held.following(weights, sizes)) for positions, weights in held.parts
    ]
    weighting = Weighting(tuple(groups), held.head_weights())
    if not batch.ranks.shards:
        return HeldPasses(
            batch, weighting, state.sharing, held.latest_weights, state.passes_communicate
        )
    refusals.check_holds_every_shard(batch)
    if batch.graph.features:
        split = split_at_features(batch.graph)
        refusals.check_split(batch, split)
        return ShardedHeldFeaturePasses(ShardedFeaturePasses(batch, split), weighting)
    return ShardedHeldPasses(batch, weighting, state.sharing, held.latest_weights)


def weights_to_hold(options: Options, state: State, features: list[Tensor]) -> Held | None:
    """None if it is time to measure."""
    if state.open_step.is_measuring or state.sharing is None:
        return None
    if holding_needs_features(state) and not features:
        return None
    return state.memory.usable(options.rule, options.every)


def holding_needs_features(state: State) -> bool:
    return state.sharing is not None and state.sharing.owners.keys() == {WHOLE_TRUNK}
