"""How `features` divide a model into a trunk, which computes them, and heads, which read them."""

import dataclasses
import functools
import operator

from .masks import Mask, members, overlap, union
from .walk import Graph


@dataclasses.dataclass(frozen=True)
class Split:
    features: Mask
    """Those that a loss uses."""
    heads: Mask
    trunk: Mask
    trunk_reach: dict[int, Mask]
    """By task: the trunk's leaves that it reaches through the features."""
    reached_by_several: Mask
    """Leaves of the trunk or the heads."""
    comparable: bool
    """Whether the gradients at the features say how the tasks agree in the trunk.

    They do not if one feature is computed from another, or if tasks read features from different
    layers or forward passes. Two tasks could then seem unrelated and yet cancel in the trunk.
    """


def split_at_features(graph: Graph) -> Split:
    behind = union(graph.behind.values())
    trunk_reach = {
        task: union(graph.behind[n] for n in members(mask & graph.features)) & ~graph.features
        for task, mask in graph.reach.items()
    }
    read = {mask & graph.features for mask in graph.reach.values()} - {0}
    sources = {graph.feature_edges[feature][0] for feature in graph.behind}
    return Split(
        features=graph.reached & graph.features,
        heads=graph.reached & ~graph.features,
        trunk=behind & ~graph.features,
        trunk_reach=trunk_reach,
        reached_by_several=overlap(mask | trunk_reach[task] for task, mask in graph.reach.items()),
        comparable=not behind & graph.features and (len(read) <= 1 or len(sources) == 1),
    )


def at_found_features(graph: Graph) -> Graph | None:
    """The graph again, cut at the trunk's output; None if there is no one such tensor.

    From a loss, it follows the inputs that depend on the most parameters, until it has passed a
    layer and all that is left is shared by every task.
    """
    everyones = functools.reduce(operator.and_, graph.reach.values())
    task = next(iter(graph.roots))
    edge, behind = graph.roots[task], graph.reach[task]
    while behind == graph.reach[task] or behind & ~everyones:
        if not (sources := list(graph.sources(edge[0]))):
            return None
        edge, behind = max(sources, key=lambda source: source[1].bit_count())
    cut = Graph(graph.losses, cut=edge)
    trunk = split_at_features(cut).trunk
    return cut if all(m & cut.features and not m & trunk for m in cut.reach.values()) else None
