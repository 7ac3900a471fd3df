"""How `features` divide a model into a trunk, which computes them, and heads, which read them."""

import dataclasses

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
    nested: bool
    """Whether one feature is computed from another."""


def split_at_features(graph: Graph) -> Split:
    behind = union(graph.behind.values())
    trunk_reach = {
        task: union(graph.behind[n] for n in members(mask & graph.features)) & ~graph.features
        for task, mask in graph.reach.items()
    }
    return Split(
        features=graph.reached & graph.features,
        heads=graph.reached & ~graph.features,
        trunk=behind & ~graph.features,
        trunk_reach=trunk_reach,
        reached_by_several=overlap(mask | trunk_reach[task] for task, mask in graph.reach.items()),
        nested=bool(behind & graph.features),
    )
