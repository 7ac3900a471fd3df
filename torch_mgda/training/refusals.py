"""Each set-up that would train wrongly without a sound. All are checked before anything changes."""

from collections.abc import Sequence

from torch import Tensor, nn

from ..distributed import check_parallelism
from ..graph.masks import members
from ..passes.call import Call
from ..passes.jacobian import Jacobian
from ..passes.rerun import refuse_hidden_backward
from ..support import internals
from .options import Mode, Options

# Memory and the solver's time grow with the square and the cube of the number of tasks.
MOST_TASKS, MOST_TASKS_IN_A_GIVEN_MODE = 4096, 20_000


def check_count(tasks: Sequence[str], earlier: Sequence[str], options: Options) -> None:
    most = MOST_TASKS if options.mode.name == "auto" else MOST_TASKS_IN_A_GIVEN_MODE
    if len(tasks) + len(earlier) > most and (count := len({*tasks, *earlier})) > most:
        raise ValueError(
            f"{count:,} tasks are too many: the limit is {most:,}, as every pair is compared. If "
            "these are the losses of single examples, reduce them with .mean(). Otherwise add like "
            "tasks up in groups, and give those the same names in every step."
        )


def check_call(call: Call, options: Options) -> None:
    _check_checkpointing(call)
    _check_losses_are_computed(call)
    check_parallelism(call.ranks, call.params.tensors, call.graph.leaves, options.mode.name)
    _check_optimizer_has_the_model(call)


def _check_checkpointing(call: Call) -> None:
    if call.graph.has_custom_functions and any(
        map(internals.is_reentrant_checkpoint, call.graph.nodes)
    ):
        refuse_hidden_backward()


def _check_losses_are_computed(call: Call) -> None:
    graph = call.graph
    for target in members((1 << len(graph.targets)) - 1 & ~(call.in_optimizer | graph.features)):
        if type(leaf := graph.targets[target]) is not Tensor or leaf.numel() > 1:
            continue
        tasks = [task for task, mask in graph.reach.items() if mask >> target & 1]
        if len(tasks) == 1 and internals.has_hooks(leaf):
            raise NotImplementedError(
                f"The loss of task {call.tasks.names[tasks[0]]!r} is a leaf whose hook runs the "
                "real backward pass, as with sentence-transformers' Cached losses, so its gradient "
                "cannot be measured. Use the loss's plain form, or add it outside combine."
            )


def _check_optimizer_has_the_model(call: Call) -> None:
    leaves = call.graph.leaves
    if call.ranks.sharded or call.in_optimizer:
        return
    # A frozen model's parameters may be trained later, but a plain tensor is only a stand-in.
    is_stand_in = not any(isinstance(param, nn.Parameter) for param in call.params.tensors)
    if (call.trainable() or is_stand_in) and any(isinstance(x, nn.Parameter) for x in leaves):
        raise ValueError(
            "The losses depend on parameters, but on none that this optimizer holds. Build it "
            "from the parameters that the forward pass uses, not from copies of them. A layer-wise "
            "optimizer, whose hooks step during the backward pass, cannot be wrapped: use its "
            "ordinary form."
        )


def check_accumulation(mode: Mode) -> None:
    if not mode.keeps_gradients:
        raise NotImplementedError(
            "accumulate=True needs the exact mode: features and sketch run the trunk after the "
            "weights are known, when earlier micro-batches' graphs are gone. Leave the flag "
            "out, and the micro-batches' updates add up in .grad."
        )


def check_all_stored(known: frozenset[int], params: list[Tensor], stored: Jacobian) -> None:
    """`known` are the parameters that the closing `combine` can give a gradient to."""
    if any(params[position].requires_grad for position in stored.columns.keys() - known):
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


def check_features_are_computed(features: Sequence[Tensor]) -> None:
    if any(feature.requires_grad and feature.grad_fn is None for feature in features):
        raise ValueError(
            "A feature is a leaf, so no gradient could flow from it into the trunk. Pass the "
            "trunk's output as it is, without detach()."
        )
