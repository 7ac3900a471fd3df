"""Each set-up that would train wrongly without a sound. All are checked before anything changes."""

from collections.abc import Sequence

from torch import Tensor, nn

from ..distributed import Ranks, is_joined, is_sharded
from ..graph.masks import members
from ..graph.trunk import Split
from ..passes.batch import Batch
from ..passes.jacobian import Jacobian
from ..passes.rerun import refuse_hidden_backward
from ..support import internals
from .options import Options

# Memory and the solver's time grow with the square and the cube of the number of tasks.
MOST_TASKS, MOST_TASKS_IN_A_GIVEN_MODE = 4096, 20_000


def check_count(tasks: Sequence[str], earlier: Sequence[str], options: Options) -> None:
    most = MOST_TASKS if options.mode == "auto" else MOST_TASKS_IN_A_GIVEN_MODE
    if len(tasks) + len(earlier) > most and (count := len({*tasks, *earlier})) > most:
        raise ValueError(
            f"{count:,} tasks are too many: the limit is {most:,}, as every pair is compared. If "
            "these are the losses of single examples, reduce them with .mean(). Otherwise add like "
            "tasks up in groups, and give those the same names in every step."
        )


def check_ranks(ranks: Ranks, params: list[Tensor]) -> None:
    if ranks.size > 1 and is_joined(params):
        raise NotImplementedError(
            "Under DDP's join(), a rank that has run out of batches would not take part in the "
            "comparison of the tasks. Use join(throw_on_early_termination=True), or give every "
            "rank the same number of batches, as DistributedSampler does."
        )


def check_batch(batch: Batch, options: Options) -> None:
    _check_checkpointing(batch)
    _check_losses_are_computed(batch)
    _check_parallelism(batch, options)
    _check_optimizer_holds_the_model(batch)


def _check_checkpointing(batch: Batch) -> None:
    if batch.graph.has_custom_functions and any(
        map(internals.is_reentrant_checkpoint, batch.graph.nodes)
    ):
        refuse_hidden_backward()


def _check_losses_are_computed(batch: Batch) -> None:
    graph = batch.graph
    for target in members((1 << len(graph.targets)) - 1 & ~(batch.held | graph.features)):
        if type(leaf := graph.targets[target]) is not Tensor or leaf.numel() > 1:
            continue
        tasks = [task for task, mask in graph.reach.items() if mask >> target & 1]
        if len(tasks) == 1 and internals.has_hooks(leaf):
            raise NotImplementedError(
                f"The loss of task {batch.tasks.names[tasks[0]]!r} is a leaf whose hook runs the "
                "real backward pass, as with sentence-transformers' Cached losses, so its gradient "
                "cannot be measured. Use the loss's plain form, or add it outside combine."
            )


def _check_parallelism(batch: Batch, options: Options) -> None:
    leaves = batch.graph.leaves
    if batch.ranks.shards and options.mode not in ("auto", "exact"):
        raise NotImplementedError("Under FSDP2, leave out sketch and batched, and mode.")
    if batch.ranks.is_initialized and any(
        map(internals.is_fsdp1, [*leaves, *batch.params.tensors])
    ):
        raise NotImplementedError(
            "FullyShardedDataParallel hides the per-task gradients. Use FSDP2, fully_shard."
        )
    if batch.ranks.is_initialized and any(map(is_sharded, leaves)):
        raise NotImplementedError(
            "Tensor parallelism is not supported. Shard the model with fully_shard alone."
        )


def _check_optimizer_holds_the_model(batch: Batch) -> None:
    leaves = batch.graph.leaves
    if batch.ranks.shards or batch.held:
        return
    if batch.trainable() and any(isinstance(leaf, nn.Parameter) for leaf in leaves):
        raise ValueError(
            "The losses depend on parameters, but on none that this optimizer holds. Build it "
            "from the parameters that the forward pass uses, not from copies of them."
        )


def check_holds_every_shard(batch: Batch) -> None:
    if sum(isinstance(leaf, nn.Parameter) for leaf in batch.graph.leaves) > len(batch.trainable()):
        raise NotImplementedError(
            "Under FSDP2, held weights would also reach the parameters that this optimizer lacks. "
            "Give it all that are trained, or pass every=1."
        )


def check_accumulation(features: list[Tensor], options: Options) -> None:
    if features or options.mode in ("sketch", "features"):
        raise NotImplementedError(
            "accumulate=True needs the exact mode: features and sketch run the trunk after the "
            "weights are known, when earlier micro-batches' graphs are gone. Leave the flag "
            "out, and the micro-batches' updates add up in .grad."
        )


def check_all_stored(inputs: list[Tensor], params: list[Tensor], stored: Jacobian) -> None:
    """`inputs` are the tensors that the closing `combine` can give a gradient to."""
    if not set(map(id, inputs)).issuperset(
        id(params[p]) for p in stored.columns if params[p].requires_grad
    ):
        raise RuntimeError(
            "A micro-batch was stored after the closing combine() was called. Call backward() "
            "on each micro-batch before the next combine()."
        )


def check_unscaled(stored: Jacobian) -> None:
    if abs(scale := float(stored.micro_batches[-1].scale)) > 1:
        raise RuntimeError(
            f"The stored micro-batches are scaled by {scale:g}, and a GradScaler cannot "
            "unscale what is not yet in .grad. Pass accumulate=False for the last micro-batch."
        )


def check_features_are_computed(features: list[Tensor]) -> None:
    if any(feature.requires_grad and feature.grad_fn is None for feature in features):
        raise ValueError(
            "A feature is a leaf, so no gradient could flow from it into the trunk. Pass the "
            "trunk's output as it is, without detach()."
        )


def check_split(batch: Batch, split: Split) -> None:
    for task, mask in batch.graph.reach.items():
        name = batch.tasks.names[task]
        if mask & split.trunk:
            raise ValueError(
                f"The loss of task {name!r} reaches the trunk by a path around the features "
                "(a skip connection, tied weights, a penalty, or one torch.compile region over "
                "trunk and heads). Add the tensor on that path to features, add a penalty "
                "outside combine, compile the trunk alone, or leave features out."
            )
        if not mask & split.features and batch.locally_shared(mask, split.reached_by_several):
            raise ValueError(
                f"The loss of task {name!r} does not depend on the features, but it shares "
                "parameters with other tasks. Pass the very tensors that the heads read, add "
                "this loss outside combine, or leave features out."
            )
    if batch.ranks.shards and split.comparable and not _is_simple(batch, split):
        raise NotImplementedError(
            "Under FSDP2, features must split the model into a trunk that all tasks share and "
            "separate heads, without shared_params. Otherwise leave features out."
        )


def _is_simple(batch: Batch, split: Split) -> bool:
    graph = batch.graph
    return (
        (len(graph.roots) == 1 or not split.trunk & ~split.reached_by_several)
        and all(isinstance(leaf, nn.Parameter) for leaf in graph.tensors(split.trunk))
        and not (graph.reached_by_several & split.heads or batch.params.chosen)
    )
