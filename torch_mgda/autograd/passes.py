"""The backward passes that run inside the backward pass of `combine`."""

import abc
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node

from ..internals import Edge
from .balance import Balance
from .graph import Graph, members, union
from .guards import check_graph, rerunnable
from .jacobian import Jacobian, add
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

    def run_guarded(self, scale: Tensor) -> Gradients:
        with rerunnable(self.graph, self.nodes(), self.balance):
            return self.run(scale)

    def check(self) -> None:
        """Refuses what would go wrong without a sound."""
        check_graph(self.graph, self.balance)

    def nodes(self) -> list[Node]:
        """Those that the passes may run."""
        return self.graph.nodes

    def position(self, bit: int) -> int | None:
        """A target's column in the Jacobian; negative for a feature."""
        if bit < len(self.graph.feature_edges):
            return -1 - bit
        return self.balance.positions.get(id(self.graph.targets[bit]))

    def shared_among(self, mask: int) -> int:
        """The targets that the ranks have agreed are shared."""
        return union(1 << bit for bit in members(mask) if self.position(bit) in self.balance.shared)

    def with_idle_parameters(self, inputs: list[Tensor]) -> list[Tensor]:
        """Adds those that DDP waits for, although no loss on this rank reaches them."""
        if self.graph.sinks:  # DDP has itself dealt with those that no output depends on
            mask = union(map(self.graph.above, list(self.graph.sinks)))
            return inputs + self.graph.tensors(mask & ~self.graph.feature_mask)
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
        bits = list(members(self.graph.reached))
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
