"""A step between measurements: one backward pass, with weights that are known already."""

import abc
from collections.abc import Iterator

from torch import Tensor
from torch.autograd.graph import Node

from ...graph.masks import Mask, members, union
from ...graph.parameters import Sharing
from ...passes.backward import Backward
from ...passes.base import Passes
from ...passes.call import Call
from ...passes.gradients import Gradients
from ...passes.weighting import ParameterWeights, TaskWeights
from ...support import internals

# Below this ratio of its two weights, a head's gradient could be lost to rounding or underflow.
LEAST_RATIO = 1e-3


class HoldingPasses(Passes, abc.ABC):
    """For a step between measurements, whose weights are known before any pass."""

    def __init__(self, call: Call, weighting: ParameterWeights) -> None:
        super().__init__(call)
        self.weighting = weighting

    @abc.abstractmethod
    def run(self, backward: Backward) -> Gradients:
        """The weighted sums of the tasks' gradients."""


class HeldPasses(HoldingPasses):
    """The main pass starts from the losses times their weights for the shared parameters.

    A head then has its task's gradient times the wrong weight, which one multiplication mends. A
    tensor for which that cannot be done gets a short pass of its own, which stops where that tensor
    is: the head of a task whose weight is zero, or one output layer for several tasks.
    """

    def __init__(
        self,
        call: Call,
        weighting: ParameterWeights,
        measured: Sharing,
        spare: TaskWeights,
        needs_lineup: bool = True,
    ) -> None:
        """`spare` are the weights for a shared layer whose tasks all have weight zero."""
        super().__init__(call, weighting)
        self.spare, self.needs_lineup = spare, needs_lineup
        self.corrections: dict[int, float] = {}
        """By target, or under FSDP2 by position: the factor on the main pass's result."""
        self.extra: list[tuple[TaskWeights, list[int]]] = []
        shared = weighting.shared
        for key, wanted, owner in self._wanted(measured):
            if wanted is shared:
                self.corrections[key] = 1.0
            elif owner and abs(shared.get(owner, 0)) > LEAST_RATIO * abs(wanted.get(owner, 0)):
                self.corrections[key] = wanted.get(owner, 0) / shared[owner]
            elif same := [keys for weights, keys in self.extra if weights == wanted]:
                same[0].append(key)
            else:
                self.extra.append((wanted, [key]))
        self.runs_once = not self.extra

    def left_unfreed(self) -> list[Node]:
        return []

    def run(self, backward: Backward) -> Gradients:
        found: dict[int, Tensor] = {}
        for weights, keys in self.extra:
            if keys := self._asked_for(keys):
                found |= self._pass(backward, weights, keys, last=False)
        main = self._pass(backward, self.weighting.shared, list(self.corrections), last=True)
        wrong = [key for key in main if self.corrections[key] != 1]
        mended = internals.scaled([main[k] for k in wrong], [self.corrections[k] for k in wrong])
        found |= main | dict(zip(wrong, mended))
        return self._as_gradients(backward, found)

    def _asked_for(self, keys: list[int]) -> list[int]:
        """`backward(inputs=...)` can spare the pass that an input with `requires_grad` needs."""
        targets = self.call.graph.targets
        local = self.call.ranks.alone  # ranks must not differ in the passes that they run
        return [
            k
            for k in keys
            if not local or (targets[k].requires_grad and internals.backward_wants(targets[k]))
        ]

    def _wanted(self, measured: Sharing) -> Iterator[tuple[int, TaskWeights, str | None]]:
        """For each target: the weights that it should get, and its task if it has only one."""
        call, weighting = self.call, self.weighting
        graph, names = call.graph, call.tasks.names
        several = graph.reached_by_several
        # Where the graph hides whose a head is, the last measurement knows.
        known = measured.owners if graph.hides_heads() else {}
        weighted = union(m for task, m in graph.reach.items() if weighting.shared.get(names[task]))
        owned: list[tuple[str | None, Mask]] = [(None, several)]
        owned += [(names[task], mask & ~several) for task, mask in graph.reach.items()]
        positions, targets = call.params.positions, graph.targets
        for owner, mask in owned:
            for target in members(mask):
                position = positions.get(id(targets[target]))
                if position is None:
                    yield target, weighting.outside, owner
                    continue
                wanted, task = weighting.at(position), owner or known.get(position)
                unsettled = wanted is weighting.heads and position not in measured.divided
                if unsettled and call.params.is_shared(position, task is None):
                    wanted = weighting.shared  # no measurement has seen it shared
                if wanted is weighting.shared and not owner and not weighted >> target & 1:
                    wanted = self.spare
                yield target, wanted, task

    def _pass(
        self, backward: Backward, weights: TaskWeights, keys: list[int], last: bool
    ) -> dict[int, Tensor]:
        graph = self.call.graph
        targets = sum(1 << key for key in keys)
        tasks = [task for task, mask in graph.reach.items() if last or mask & targets]
        starts, seeds = backward.weighted_roots(weights, tasks)
        return backward.by_target(starts, seeds, targets, last)

    def _as_gradients(self, backward: Backward, found: dict[int, Tensor]) -> Gradients:
        return backward.sort(found)
