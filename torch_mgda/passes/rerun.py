"""A graph is built to be run backwards once. This makes it safe to run it once for each task."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NoReturn

from torch import Tensor
from torch.autograd.graph import Node

from .. import internals
from .batch import Batch


@contextlib.contextmanager
def rerunnable(batch: Batch, nodes: Iterable[Node]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        compiled = [node for node in nodes if internals.kind(node) == internals.COMPILED]
        if overwriting := list(filter(internals.donates_buffers, compiled)):
            for node in overwriting:
                internals.hand_out_copies(node)
            stack.enter_context(internals.donation_check_off())
        if not batch.ranks.shards:
            # The leaves' hooks fire once, on the combined gradient, as they would without us.
            stack.enter_context(internals.hooks_suspended(batch.graph.leaves))
            # A parameter that is not in the graph can get a gradient only from a hidden pass.
            seen = set(map(id, batch.graph.leaves))
            for param in batch.trainable():
                if id(param) not in seen:
                    stack.callback(param.register_hook(refuse_hidden_backward).remove)
        yield


def refuse_hidden_backward(_: Tensor | None = None) -> NoReturn:
    raise RuntimeError(
        "Part of the model runs a backward pass of its own, which hides its per-task gradients. "
        "If it is activation checkpointing, pass use_reentrant=False."
    )
