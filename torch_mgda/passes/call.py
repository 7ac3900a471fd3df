"""All that is known of one call of `combine` before any backward pass runs."""

import dataclasses
import functools

from torch import Tensor

from ..distributed import Ranks, has_static_graph
from ..graph.masks import Mask, mask_of, members
from ..graph.parameters import Parameters, Positions
from ..graph.tasks import Tasks
from ..graph.walk import Graph
from .weighting import ParameterWeights, TaskWeights


@dataclasses.dataclass(frozen=True)
class Layout:
    """The part that does not depend on the losses."""

    params: Parameters
    ranks: Ranks
    overlapping: Positions
    """The parameters that earlier steps have shown to be truly shared."""
    excluded: frozenset[str]
    """The tasks that a goal weighs. They have no say in which parameters count as shared."""


@dataclasses.dataclass(frozen=True)
class Call(Layout):
    tasks: Tasks
    graph: Graph
    new_hooks: range = range(0)
    """The numbers of the hooks that anybody has registered since the last step."""

    @functools.cached_property
    def in_optimizer(self) -> Mask:
        """The targets of the graph that are among the optimizer's parameters."""
        positions = self.params.positions
        return sum(1 << n for n, leaf in enumerate(self.graph.targets) if id(leaf) in positions)

    def position(self, target: int) -> int | None:
        """The position of this target of the graph among the optimizer's parameters, if any."""
        return self.params.positions.get(id(self.graph.targets[target]))

    def positions(self, mask: Mask) -> list[int]:
        positions, targets = self.params.positions, self.graph.targets
        return [positions[id(targets[target])] for target in members(mask & self.in_optimizer)]

    def targets_at(self, positions: frozenset[int], among: Mask) -> Mask:
        return mask_of(target for target in members(among) if self.position(target) in positions)

    def by_weights(
        self, targets: Mask, weighting: ParameterWeights
    ) -> list[tuple[TaskWeights, Mask]]:
        """Sorts leaves by the weights that they take: each kind needs a backward pass."""
        kinds: dict[tuple[float, ...], tuple[TaskWeights, Mask]] = {}
        for target in members(targets):
            weights = weighting.at(self.position(target))
            key = tuple(weights.values())
            kinds[key] = weights, kinds.get(key, (weights, 0))[1] | 1 << target
        return list(kinds.values())

    def locally_shared(self, mask: Mask, reached_by_several: Mask) -> Mask:
        """Those of these leaves that this rank can tell are shared, without asking the others."""
        if self.ranks.sharded:  # the leaves are FSDP2's gathered copies, which the optimizer lacks
            return mask & reached_by_several
        return mask_of(
            target
            for target in members(mask)
            if (position := self.position(target)) is not None
            and self.params.is_shared(position, bool(reached_by_several >> target & 1))
        )

    def is_unused_for_ddp(self, param: Tensor) -> bool:
        """Whether DDP has found it unused in this forward pass. No gradient may then reach it."""
        if not self.graph.ddp_outputs or self.graph.static_outputs:
            return False
        return id(param) not in self._target_ids

    @functools.cached_property
    def _target_ids(self) -> set[int]:
        return set(map(id, self.graph.targets))

    def with_idle_parameters(self, inputs: list[Tensor]) -> list[Tensor]:
        """Adds those whose gradient DDP waits for, although no loss on this rank reaches them."""
        if has_static_graph(self.params.tensors):  # it waits for those of its first step
            return inputs
        if self.graph.ddp_outputs:  # DDP has itself dealt with those that no output depends on
            return inputs + self.graph.tensors(self.graph.awaited_by_ddp)
        if self.ranks.alone:
            return inputs
        return inputs + [p for p in self.trainable() if id(p) not in self._target_ids]

    def trainable(self) -> list[Tensor]:
        return [param for param in self.params.tensors if param.requires_grad]
