"""Runs single backward passes, from inside the backward pass of `combine`'s result."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..graph.masks import Mask, members
from ..host import to_device
from ..internals import Edge
from .batch import Batch
from .gradients import Gradients
from .weighting import TaskWeights


@dataclasses.dataclass(frozen=True)
class Backward:
    """In each method, `last=True` says that no other pass follows, so the graph may be freed."""

    batch: Batch
    scale: Tensor
    """The gradient that arrived at `combine`'s result: 1, or a GradScaler's factor, say."""
    keep_graph: bool = False
    """Whether someone else still needs the graph after the last pass."""
    can_vectorise: bool = True
    """`vmap` cannot be trusted with checkpointed dropout, or with other people's functions."""
    order: Sequence[int] | None = None
    """In which the tasks' passes run, if not in that of the losses."""
    communicates: bool = False
    """Whether the passes talk to other ranks."""

    def run(
        self, starts: Sequence[Edge], seeds: Sequence[Tensor], targets: Mask, last: bool
    ) -> Gradients:
        """One pass, in which each of `seeds` enters the graph at its start."""
        return self.sort(self.by_target(starts, seeds, targets, last))

    def by_target(
        self, starts: Sequence[Edge], seeds: Sequence[Tensor], targets: Mask, last: bool
    ) -> dict[int, Tensor]:
        numbers = self._unfrozen(targets)
        if not numbers or not starts:
            return {}
        found = torch.autograd.grad(
            [GradientEdge(*edge) for edge in starts],
            [self.batch.graph.grad_input(number) for number in numbers],  # type: ignore[arg-type]
            seeds,
            retain_graph=self.keep_graph or not last,
            allow_unused=True,
        )
        return {
            number: gradient for number, gradient in zip(numbers, found) if gradient is not None
        }

    def weighted_roots(
        self, weights: TaskWeights, tasks: Sequence[int]
    ) -> tuple[list[Edge], Sequence[Tensor]]:
        """The starts and seeds of a pass over the weighted sum of these tasks' losses."""
        names, scale = self.batch.tasks.names, self.scale
        factors = [weights.get(names[task], 0.0) for task in tasks]
        dtype = torch.promote_types(scale.dtype, torch.float32)
        seeds = (to_device(factors, dtype, scale.device) * scale).unbind()
        return [self.batch.graph.roots[task] for task in tasks], seeds

    def each_task(self, last: bool, within: Mask = ~0) -> Iterator[tuple[int, Gradients]]:
        """A pass for each task in turn. Yields the task's index and its gradients."""
        graph = self.batch.graph
        order = list(graph.roots) if self.order is None else self.order
        for task in order:
            targets = graph.reach[task] & within
            yield (
                task,
                self.run([graph.roots[task]], [self.scale], targets, last and task == order[-1]),
            )

    def all_tasks_at_once(self, last: bool) -> Iterator[tuple[int, Gradients]]:
        """The same as `each_task`, by one vectorised pass if the graph allows it."""
        if not self.can_vectorise:
            yield from self.each_task(last)
            return
        graph, losses = self.batch.graph, self.batch.tasks.vector
        numbers = self._unfrozen(graph.reached)
        if not numbers:
            return
        found = torch.autograd.grad(
            losses,
            [graph.grad_input(number) for number in numbers],  # type: ignore[arg-type]
            self.scale.expand(len(losses)).diag(),
            retain_graph=self.keep_graph or not last,
            allow_unused=True,
            is_grads_batched=True,
        )
        stacks = {number: stack for number, stack in zip(numbers, found) if stack is not None}
        for task, mask in graph.reach.items():
            yield task, self.sort({n: stacks[n][task] for n in members(mask) if n in stacks})

    def telling_of_failure(self) -> contextlib.AbstractContextManager[None]:
        """If the passes talk to other ranks, those are not at a point where they could be told."""
        return (
            contextlib.nullcontext() if self.communicates else self.batch.ranks.telling_of_failure()
        )

    def _unfrozen(self, targets: Mask) -> list[int]:
        """A parameter may have been frozen since the forward pass."""
        tensors = self.batch.graph.targets
        return [number for number in members(targets) if tensors[number].requires_grad]

    def sort(self, found: dict[int, Tensor]) -> Gradients:
        graph, positions, gradients = self.batch.graph, self.batch.params.positions, Gradients()
        for number, gradient in found.items():
            if number < len(graph.feature_edges):
                gradients.features[number] = gradient
            elif (key := id(graph.targets[number])) in positions:
                gradients.parameters[positions[key]] = gradient
            else:
                gradients.outside[key] = gradient
        return gradients
