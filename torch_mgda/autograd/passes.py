"""The backward passes that run inside the backward pass of `combine`."""

import abc
import contextlib
from collections.abc import Iterator, Sequence
from typing import NoReturn

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node

from .. import internals
from ..internals import Edge
from .balance import Balance
from .graph import Graph, members, union
from .jacobian import Jacobian, add
from .shards import is_sharded
from .tasks import Tasks

Gradients = dict[int, Tensor]


class Passes(abc.ABC):
    """Differentiates each task. Subclasses decide what to keep, and how to finish."""

    def __init__(self, tasks: Tasks, graph: Graph, balance: Balance) -> None:
        self.tasks, self.graph, self.balance = tasks, graph, balance
        self.retain = False
        """Whether someone else still needs the graph after the last pass."""
        self.outside: Gradients = {}
        """By `id`: the plain sum's gradient for leaves that the optimizer does not hold."""

    @abc.abstractmethod
    def inputs(self) -> list[Tensor]:
        """The tensors that `run` may have a gradient for."""

    @abc.abstractmethod
    def run(self, scale: Tensor) -> Gradients:
        """Returns the gradients, by the `id` of their tensors."""

    def nodes(self) -> list[Node]:
        """Those that the passes may run."""
        return self.graph.nodes

    def position(self, bit: int) -> int | None:
        """A target's column in the Jacobian; negative for a feature."""
        if bit < len(self.graph.feature_edges):
            return -1 - bit
        return self.balance.positions.get(id(self.graph.targets[bit]))

    def tensors(self, mask: int) -> list[Tensor]:
        return [self.graph.targets[bit] for bit in members(mask)]

    def with_idle_parameters(self, inputs: list[Tensor]) -> list[Tensor]:
        """Adds those that DDP waits for, although no loss on this rank reaches them."""
        if self.graph.sinks:  # DDP has itself dealt with those that no output depends on
            mask = union(map(self.graph.above, list(self.graph.sinks)))
            return inputs + self.tensors(mask & ~self.graph.feature_mask)
        if self.balance.ranks.size == 1:
            return inputs
        seen = set(map(id, self.graph.targets))
        return inputs + [p for p in self.balance.params if p.requires_grad and id(p) not in seen]

    def differentiate(
        self, outputs: Sequence[Edge], seeds: Sequence[Tensor], mask: int, last: bool
    ) -> Gradients:
        """One backward pass to the targets in `mask`. Returns the gradients by position."""
        bits = list(members(mask))
        if not bits or not outputs:
            return {}
        found = torch.autograd.grad(
            [GradientEdge(*edge) for edge in outputs],
            [self.graph.target(bit) for bit in bits],  # type: ignore[arg-type]
            seeds,
            retain_graph=self.retain or not last,
            allow_unused=True,
        )
        return self.sort(bits, found)

    def sort(self, bits: Sequence[int], found: Sequence[Tensor | None]) -> Gradients:
        """Returns the gradients that belong in the Jacobian, and adds the rest to `outside`."""
        held = {}
        for bit, gradient in zip(bits, found):
            if gradient is None:
                continue
            if (position := self.position(bit)) is not None:
                held[position] = gradient
            else:
                key = id(self.graph.targets[bit])
                self.outside[key] = add(self.outside.get(key), gradient)
        return held

    def task_gradients(self, task: int, scale: Tensor, last: bool) -> Gradients:
        return self.differentiate([self.graph.roots[task]], [scale], self.graph.reach[task], last)

    def collect(self, jacobian: Jacobian, scale: Tensor, batched: bool, last: bool) -> None:
        """Adds every task's gradients. With `last`, no pass follows these."""
        rows = jacobian.begin_batch(self.tasks, scale)
        if batched:
            for task, gradients in self._batched_gradients(scale, last):
                jacobian.add(rows[task], gradients)
        else:
            final = max(self.graph.roots, default=None)
            for task in self.graph.roots:
                jacobian.add(rows[task], self.task_gradients(task, scale, last and task == final))
        if self.graph.hides_heads():
            jacobian.drop_zeros()

    def _batched_gradients(self, scale: Tensor, last: bool) -> Iterator[tuple[int, Gradients]]:
        bits = list(members(union(self.graph.reach.values())))
        if not bits:
            return
        losses = self.tasks.vector
        seeds = scale.expand(len(losses)).diag()
        targets = [self.graph.target(bit) for bit in bits]
        found = torch.autograd.grad(
            losses,
            targets,  # type: ignore[arg-type]
            seeds,
            retain_graph=self.retain or not last,
            allow_unused=True,
            is_grads_batched=True,
        )
        stacks = dict(zip(bits, found))
        for task, mask in self.graph.reach.items():
            reached = [bit for bit in members(mask) if stacks[bit] is not None]
            rows = [stacks[bit][task] for bit in reached]
            yield task, self.sort(reached, rows)

    def finish(self, held: Gradients) -> Gradients:
        """The result of `run`, given that for the optimizer's parameters by position."""
        outside, self.outside = self.outside, {}
        return outside | {id(self.balance.params[p]): gradient for p, gradient in held.items()}

    def check(self) -> None:
        """Refuses what would go wrong without a sound."""
        leaves = self.graph.targets[len(self.graph.feature_edges) :]
        if any(internals.kind(node) == internals.REENTRANT_CHECKPOINT for node in self.graph.nodes):
            _refuse_hidden_backward()
        if any(map(internals.has_static_graph, self.graph.sinks)):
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
        held = self.balance.shards or any(id(leaf) in self.balance.positions for leaf in leaves)
        trains = any(param.requires_grad for param in self.balance.params)
        if trains and not held and any(isinstance(leaf, torch.nn.Parameter) for leaf in leaves):
            raise ValueError(
                "The losses depend on parameters, but on none that this optimizer holds. Build it "
                "from the parameters that the forward pass uses, not from copies of them."
            )

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Makes it safe to run the graph several times."""
        with contextlib.ExitStack() as stack:
            # The leaves' hooks fire once, on the combined gradient, as without us.
            leaves = self.graph.targets[len(self.graph.feature_edges) :]
            stack.enter_context(internals.hooks_suspended([] if self.balance.shards else leaves))
            compiled = [n for n in self.nodes() if internals.kind(n) == internals.COMPILED]
            if donors := list(filter(internals.donates_buffers, compiled)):
                for node in donors:
                    internals.hand_out_copies(node)
                stack.enter_context(internals.donation_check_off())
            seen = set(map(id, leaves))
            for param in () if self.balance.shards else self.balance.params:
                if param.requires_grad and id(param) not in seen:
                    stack.callback(param.register_hook(_refuse_hidden_backward).remove)
            yield


def _refuse_hidden_backward(_: Tensor | None = None) -> NoReturn:
    raise RuntimeError(
        "Part of the model runs a backward pass of its own, which hides its per-task gradients. "
        "If it is activation checkpointing, pass use_reentrant=False."
    )
