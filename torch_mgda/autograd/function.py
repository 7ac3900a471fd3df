"""The scalar that `combine` returns.

Its inputs are the leaves, not the losses. So the user's backward pass goes straight from it to
the parameters, and whatever waits there (DDP, hooks) sees one ordinary gradient.
"""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import internals
from .passes import Passes

_alive: "weakref.WeakSet[Any]" = weakref.WeakSet()


def combined_loss(passes: Passes, done: Callable[[], None]) -> Tensor:
    inputs = list({id(tensor): tensor for tensor in passes.inputs()}.values())
    # Without an input, the result would have no backward pass.
    return _CombinedLoss.apply(passes, done, *inputs or [torch.zeros((), requires_grad=True)])


class _CombinedLoss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, passes: Passes, done: Callable[[], None], *inputs: Tensor) -> Tensor:
        ctx.passes, ctx.done, ctx.keys = passes, done, list(map(id, inputs))
        _alive.add(ctx)
        return passes.tasks.vector.sum()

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
        passes: Passes = ctx.passes
        graph = passes.graph
        # A penalty, or another combine, may share the graph and still need it.
        keep = internals.backward_keeps_graph()
        keep_all = keep or any(
            c is not ctx and internals.backward_will_run(c) for c in list(_alive)
        )
        needed = set(filter(internals.backward_will_run, passes.nodes()))
        passes.retain = keep_all or bool(needed)
        gradients = passes.run_guarded(scale)
        ctx.done()
        if not keep_all:  # the last pass has freed only what it went through
            for node in graph.loss_nodes[0 if needed else graph.last_task_nodes :]:
                if node not in needed:
                    internals.free_saved_tensors(node)
        if not keep:
            _alive.discard(ctx)
            del ctx.passes, ctx.done
        return None, None, *map(gradients.get, ctx.keys)
