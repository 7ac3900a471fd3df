"""Runs single backward passes, from inside the backward pass of `combine`'s result."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..graph.masks import Mask, members, union
from ..support.host import to_device
from ..support.internals import Edge
from .call import Call
from .gradients import Gradients
from .weighting import TaskWeights


@dataclasses.dataclass(frozen=True)
class Backward:
    """In each method, `last=True` says that no other pass follows, so the graph may be freed."""

    call: Call
    scale: Tensor
    """The gradient that arrived at `combine`'s result: 1, or a GradScaler's factor, say."""
    keep_graph: bool = False
    """Whether someone else still needs the graph after the last pass."""
    can_vectorise: bool = True
    """`vmap` cannot be trusted with checkpointed dropout, compiled code or other people's code."""
    copies_results: bool = False
    """CUDA graphs, and functions like them, write each pass's results to the same memory."""
    order: Sequence[int] | None = None
    """In which the tasks' passes run, if not in that of the losses."""
    communicates: bool = False
    """Whether the passes talk to other ranks."""
    guard_factors: Tensor | None = None
    """A further factor on each task's weight, on the device."""

    def run(
        self, starts: Sequence[Edge], seeds: Sequence[Tensor], targets: Mask, last: bool
    ) -> Gradients:
        """One pass, in which each of `seeds` enters the graph at its start."""
        return self.sort(self.by_target(starts, seeds, targets, last))

    def by_target(
        self, starts: Sequence[Edge], seeds: Sequence[Tensor], targets: Mask, last: bool
    ) -> dict[int, Tensor]:
        graph = self.call.graph
        # A parameter may have been frozen since the forward pass.
        numbers = [number for number in members(targets) if graph.targets[number].requires_grad]
        if not numbers or not starts:
            return {}
        found = torch.autograd.grad(
            [GradientEdge(*edge) for edge in starts],
            list(map(graph.grad_input, numbers)),  # type: ignore[arg-type]
            seeds,
            retain_graph=self.keep_graph or not last,
            allow_unused=True,
        )
        pairs = ((number, g) for number, g in zip(numbers, found) if g is not None)
        return {number: g.clone() for number, g in pairs} if self.copies_results else dict(pairs)

    def weighted_roots(
        self, weights: TaskWeights, tasks: Sequence[int]
    ) -> tuple[list[Edge], Sequence[Tensor]]:
        """The starts and seeds of a pass over the weighted sum of these tasks' losses."""
        graph, names, scale = self.call.graph, self.call.tasks.names, self.scale
        dtype = torch.promote_types(scale.dtype, torch.float32)
        seeds = to_device([weights.get(name, 0.0) for name in names], dtype, scale.device) * scale
        seeds = seeds if self.guard_factors is None else seeds * self.guard_factors
        if untrained := self.call.tasks.untrained:  # a seed of zero would still spread their NaN
            tasks = [task for task in tasks if names[task] not in untrained]
        # One start is quicker than many, but DDP's node, which the roots skip, must not be run.
        if graph.joint_root and len(tasks) == len(graph.roots) and not graph.ddp_outputs:
            return [graph.joint_root], [seeds]
        return [graph.roots[task] for task in tasks], [seeds[task] for task in tasks]

    def each_task(self, last: bool, within: Mask = ~0) -> Iterator[tuple[int, Gradients]]:
        """A pass for each task in turn. Yields the task's index and its gradients."""
        graph = self.call.graph
        order = list(graph.roots) if self.order is None else self.order
        for task in order:
            targets = graph.reach[task] & within
            seed = (
                self.scale if self.guard_factors is None else self.scale * self.guard_factors[task]
            )
            yield task, self.run([graph.roots[task]], [seed], targets, last and task == order[-1])

    def in_batches(self, last: bool, size: int) -> Iterator[tuple[int, Gradients]]:
        """The same as `each_task`, by vectorised passes over `size` tasks, if the graph allows."""
        graph = self.call.graph
        tasks = list(graph.roots) if self.order is None else list(self.order)
        # In a pass for several tasks, an untrained loss's NaN would reach the others' gradients.
        apart = [task for task in tasks if self.call.tasks.names[task] in self.call.tasks.untrained]
        tasks = [task for task in tasks if task not in apart] if self.can_vectorise else tasks
        count = -(-len(tasks) // size) if self.can_vectorise else 0
        for number in range(count, 0, -1):  # in batches of about equal size
            chunk = tasks[: -(-len(tasks) // number)]
            if (stacks := self._vectorised(chunk)) is None:
                break
            tasks = tasks[len(chunk) :]
            for row, task in enumerate(chunk):
                reached = (n for n in members(graph.reach[task]) if n in stacks)
                yield task, self.sort({n: stacks[n][row] for n in reached})
        rest = list(dict.fromkeys(tasks + apart))
        yield from dataclasses.replace(self, order=rest).each_task(last)

    def _vectorised(self, tasks: list[int]) -> dict[int, Tensor] | None:
        """None if `vmap` cannot run some part of the graph, as with sparse gradients."""
        graph = self.call.graph
        starts, targets = [graph.roots[t] for t in tasks], union(graph.reach[t] for t in tasks)
        seeds = self.scale.expand(len(tasks)).diag()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                return torch.vmap(lambda row: self.by_target(starts, row.unbind(), targets, False))(
                    seeds
                )
        except (RuntimeError, ValueError) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            return None  # a fault that is not vmap's will come up again

    def telling_of_failure(self) -> contextlib.AbstractContextManager[None]:
        """If the passes talk to other ranks, those are not at a point where they could be told."""
        return (
            contextlib.nullcontext() if self.communicates else self.call.ranks.telling_of_failure()
        )

    def sort(self, found: dict[int, Tensor]) -> Gradients:
        graph, positions, gradients = self.call.graph, self.call.params.positions, Gradients()
        for number, gradient in found.items():
            if number < len(graph.feature_edges):
                gradients.features[number] = gradient
            elif (key := id(graph.targets[number])) in positions:
                gradients.parameters[positions[key]] = gradient
            else:
                gradients.outside[key] = gradient
        return gradients
