"""Training in several processes (ranks), under DDP or FSDP2. Only this folder knows of them."""

from .ranks import Group, Ranks, View, check_group
from .shards import is_sharded, like_parameter, local_piece
from .wrappers import find_ddp_wrappers, is_joined, without_gradient_sync

__all__ = [
    "Group",
    "Ranks",
    "View",
    "check_group",
    "find_ddp_wrappers",
    "is_joined",
    "is_sharded",
    "like_parameter",
    "local_piece",
    "without_gradient_sync",
]
