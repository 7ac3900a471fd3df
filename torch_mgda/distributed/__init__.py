"""Training in several processes (ranks), under DDP or FSDP2. Only this folder knows of them."""

from .ranks import Group, Ranks, View, check_group, may_checkpoint_distributed
from .shards import like_parameter, local_piece
from .unsupported import check_has_every_shard, check_not_joined, check_parallelism
from .wrappers import (
    find_wrappers,
    has_static_graph,
    has_unsynced_gradients,
    is_without_sync,
    waits_for_all_parameters,
    with_gradient_sync,
    without_gradient_sync,
)

__all__ = [
    "Group",
    "Ranks",
    "View",
    "check_group",
    "check_has_every_shard",
    "check_not_joined",
    "check_parallelism",
    "find_wrappers",
    "has_static_graph",
    "has_unsynced_gradients",
    "is_without_sync",
    "like_parameter",
    "local_piece",
    "may_checkpoint_distributed",
    "waits_for_all_parameters",
    "with_gradient_sync",
    "without_gradient_sync",
]
