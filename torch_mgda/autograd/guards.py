"""What a graph must allow, and what is set aside, for it to be run once for each task."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NoReturn

from torch import Tensor, nn
from torch.autograd.graph import Node

from .. import internals
from .balance import Balance
from .graph import Graph
from .shards import is_sharded


def check_graph(graph: Graph, balance: Balance) -> None:
    leaves = graph.leaves
    if any(internals.kind(node) == internals.REENTRANT_CHECKPOINT for node in graph.nodes):
        _refuse_hidden_backward()
    if any(map(internals.has_static_graph, graph.sinks)):
        raise NotImplementedError(
            "DDP's static_graph=True would start its all-reduce inside the per-task passes. "
            "Pass static_graph=False."
        )
    if any(type(leaf).__name__ == internals.FSDP1_PARAMETER for leaf in leaves):
        raise NotImplementedError(
            "FullyShardedDataParallel hides the per-task gradients. Use FSDP2, fully_shard."
        )
    if any(map(is_sharded, leaves)):
        raise NotImplementedError(
            "Tensor parallelism is not supported. Shard the model with fully_shard alone."
        )
    held = balance.shards or any(id(leaf) in balance.positions for leaf in leaves)
    trains = any(param.requires_grad for param in balance.params)
    if trains and not held and any(isinstance(leaf, nn.Parameter) for leaf in leaves):
        raise ValueError(
            "The losses depend on parameters, but on none that this optimizer holds. Build it "
            "from the parameters that the forward pass uses, not from copies of them."
        )


@contextlib.contextmanager
def rerunnable(graph: Graph, nodes: Iterable[Node], balance: Balance) -> Iterator[None]:
    """Makes it safe to run these nodes several times."""
    with contextlib.ExitStack() as stack:
        compiled = [node for node in nodes if internals.kind(node) == internals.COMPILED]
        if donors := list(filter(internals.donates_buffers, compiled)):
            for node in donors:
                internals.hand_out_copies(node)
            stack.enter_context(internals.donation_check_off())
        if not balance.shards:
            # The leaves' hooks fire once, on the combined gradient, as without us.
            stack.enter_context(internals.hooks_suspended(graph.leaves))
            seen = set(map(id, graph.leaves))
            for param in balance.params:
                if param.requires_grad and id(param) not in seen:
                    stack.callback(param.register_hook(_refuse_hidden_backward).remove)
        yield


def _refuse_hidden_backward(_: Tensor | None = None) -> NoReturn:
    raise RuntimeError(
        "Part of the model runs a backward pass of its own, which hides its per-task gradients. "
        "If it is activation checkpointing, pass use_reentrant=False."
    )
