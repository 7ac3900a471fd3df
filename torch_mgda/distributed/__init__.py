"""Training in several processes (ranks), under DDP or FSDP2. Only this folder knows of them."""

from .ranks import Group, Ranks, View, check_group, without_gradient_sync
from .shards import is_sharded, like_parameter, local_piece

__all__ = [
    "Group",
    "Ranks",
    "View",
    "check_group",
    "is_sharded",
    "like_parameter",
    "local_piece",
    "without_gradient_sync",
]
