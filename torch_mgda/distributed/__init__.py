"""Training in several processes (ranks), under DDP or FSDP2. Only this folder knows of them."""

from .ranks import Group, Ranks, View, check_group
from .shards import is_sharded, like_parameter, local_piece
from .wrappers import (
    find_wrappers,
    has_static_graph,
    holds_gradients_back,
    is_joined,
    with_gradient_sync,
    without_gradient_sync,
)

__all__ = [
    "Group",
    "Ranks",
    "View",
    "check_group",
    "find_wrappers",
    "has_static_graph",
    "holds_gradients_back",
    "is_joined",
    "is_sharded",
    "like_parameter",
    "local_piece",
    "with_gradient_sync",
    "without_gradient_sync",
]
