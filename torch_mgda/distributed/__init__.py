"""Training in several processes (ranks), under DDP or FSDP2. Only this folder knows of them."""

from .ranks import Group, Ranks, check_group, without_gradient_sync
from .shards import is_sharded, like_parameter

__all__ = ["Group", "Ranks", "check_group", "is_sharded", "like_parameter", "without_gradient_sync"]
