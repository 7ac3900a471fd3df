"""The kinds of parallel training under which the update would be wrong, or the ranks would hang."""

from collections.abc import Sequence

from torch import Tensor, nn

from ..support import internals
from .ranks import Ranks
from .shards import is_sharded
from .wrappers import is_joined


def check_not_joined(ranks: Ranks, params: Sequence[Tensor]) -> None:
    if not ranks.alone and is_joined(params):
        raise NotImplementedError(
            "Under DDP's join(), a rank that has run out of batches would not take part in the "
            "comparison of the tasks. Use join(throw_on_early_termination=True), or give every "
            "rank the same number of batches, as DistributedSampler does."
        )


def check_parallelism(
    ranks: Ranks, params: Sequence[Tensor], leaves: Sequence[Tensor], mode: str
) -> None:
    """`leaves` are those of the losses' graph."""
    if ranks.sharded and mode not in ("auto", "exact"):
        raise NotImplementedError("Under FSDP2, leave out sketch and batched, and mode.")
    if ranks.is_initialized and any(map(internals.is_fsdp1, [*leaves, *params])):
        raise NotImplementedError(
            "FullyShardedDataParallel hides the per-task gradients. Use FSDP2, fully_shard."
        )
    if ranks.is_initialized and any(map(is_sharded, leaves)):
        raise NotImplementedError(
            "Tensor parallelism is not supported. Shard the model with fully_shard alone."
        )


def check_has_every_shard(trainable: Sequence[Tensor], leaves: Sequence[Tensor]) -> None:
    if sum(isinstance(leaf, nn.Parameter) for leaf in leaves) > len(trainable):
        raise NotImplementedError(
            "Under FSDP2, held weights would also reach the parameters that this optimizer lacks. "
            "Give it all that are trained, or pass every=1."
        )
