"""The scalar that `combine` returns.

Its inputs in the autograd graph are the parameters, not the losses. So the user's backward pass
goes straight from it to the parameters, and whatever waits there (DDP, hooks) sees one ordinary
gradient. The per-task passes run inside that one node.
"""

import contextlib
import dataclasses
import weakref
from collections.abc import Iterator
from typing import Any, Protocol

import torch
from torch import Tensor

from ..distributed import like_parameter
from ..graph.hazards import Hazards, find_hazards
from ..support import internals
from .additivity import check_additivity
from .backward import Backward
from .base import Passes
from .call import Call
from .features import features_undisturbed
from .gradients import Gradients
from .rerun import rerunnable
from .sharded import ShardedBackward
from .side_effects import probing_hooks

_alive: "weakref.WeakSet[Any]" = weakref.WeakSet()


class Step(Protocol):
    @property
    def passes(self) -> Passes: ...

    def inputs(self) -> list[Tensor]:
        """The tensors that may end up with a gradient."""

    def backward(self, scale: Tensor, keep_graph: bool) -> Gradients:
        """The gradients to hand on, for the one that has arrived at `combine`'s result."""


def combined_loss(step: Step, in_order: bool = False) -> Tensor:
    """The sum of the losses, whose backward pass is that of `step`.

    With `in_order`, the parameters get their gradients in the order of a plain backward pass. DDP
    lays its buckets out by the order on its first steps, and could otherwise never overlap again.
    """
    inputs = {id(tensor): tensor for tensor in step.inputs()}
    if in_order:
        uses = step.passes.call.graph.first_uses()
        for key in sorted(inputs.keys() & uses.keys(), key=uses.__getitem__):
            inputs[key] = inputs[key][...]  # the nodes that are made last are run first
    # Without an input, the result would have no backward pass.
    inputs = inputs or {0: torch.zeros((), requires_grad=True)}
    return _CombinedLoss.apply(step, list(inputs), *inputs.values())


@contextlib.contextmanager
def running(
    passes: Passes, scale: Tensor, keep_graph: bool, check: bool = False
) -> Iterator[Backward]:
    """With `check`, other people's backward functions are first tested for what we ask of them."""
    call = passes.call
    hazards = Hazards() if passes.runs_once and not keep_graph else find_hazards(passes.nodes())
    runner = ShardedBackward if call.ranks.sharded else Backward
    can_vectorise = not (hazards.custom or hazards.checkpoints or hazards.compiled)
    copies_results = bool(hazards.compiled or hazards.custom)
    backward = runner(call, scale, keep_graph, can_vectorise, copies_results)
    if not call.ranks.alone and passes.needs_lineup:
        backward = _lined_up(backward)
    # The check's passes are this rank's own, so they must not talk to the others.
    suspect = bool(hazards.custom or hazards.unknown_hooks) and not backward.communicates
    with rerunnable(call, hazards, watch=check or bool(hazards.custom)):
        if check and suspect and not call.ranks.sharded:
            graph = call.graph
            with backward.telling_of_failure(), features_undisturbed(graph.tensors(graph.features)):
                check_additivity(backward, hazards)
        may_probe = check and call.new_hooks and not (passes.tasks_per_pass or call.ranks.sharded)
        with probing_hooks(call.new_hooks) if may_probe else contextlib.nullcontext():
            yield backward


def _lined_up(backward: Backward) -> Backward:
    call = backward.call
    index = {call.tasks.names[task]: task for task in call.graph.roots}
    communicates = call.ranks.sharded or call.graph.communicates()
    lineup = call.ranks.agree_on_passes(list(index), communicates)
    return dataclasses.replace(
        backward,
        order=[index[name] for name in lineup.tasks],
        communicates=lineup.communicates,
        can_vectorise=backward.can_vectorise and not lineup.communicates,
    )


class _CombinedLoss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, step: Step, ids: list[int], *inputs: Tensor) -> Tensor:
        ctx.step, ctx.input_ids = step, ids
        _alive.add(ctx)
        return step.passes.call.tasks.total()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "combine() does not support create_graph=True: its weights are not differentiable. "
                "Take higher derivatives of the losses themselves, before combining them."
            )
        if ctx not in _alive:
            raise RuntimeError(
                "Trying to backward through combine() a second time. Pass retain_graph=True to the "
                "first backward()."
            )
        passes: Passes = ctx.step.passes
        graph = passes.call.graph
        # Another combine, or a penalty, may share the graph and still need all or some of it.
        retained = internals.backward_keeps_graph()
        others = (other for other in list(_alive) if other is not ctx)
        keep_all = retained or any(map(internals.backward_will_run, others))
        needed = set(filter(internals.backward_will_run, passes.nodes()))

        gradients = ctx.step.backward(scale, keep_all or bool(needed))
        for sink in graph.static_outputs:  # the user's pass goes around these nodes
            internals.queue_all_reduce(sink)

        if not keep_all:  # the last pass has freed only what it went through
            for node in graph.loss_nodes if needed else passes.left_unfreed():
                if node not in needed and internals.saves_tensors(type(node)):
                    internals.free_saved_tensors(node)
        if not retained:
            _alive.discard(ctx)
            del ctx.step
        return None, None, *map(_by_id(gradients, passes.call).get, ctx.input_ids)


def _by_id(gradients: Gradients, call: Call) -> dict[int, Tensor]:
    params, features = call.params.tensors, call.graph.targets
    in_optimizer, sharded = gradients.parameters.items(), call.ranks.sharded
    return (
        gradients.outside
        | {id(features[number]): g for number, g in gradients.features.items()}
        | {id(params[p]): like_parameter(g, params[p]) if sharded else g for p, g in in_optimizer}
    )
