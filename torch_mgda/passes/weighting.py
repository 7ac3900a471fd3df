"""Which weights each parameter's gradient is made with."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

TaskWeights = Mapping[str, float]


class ParameterWeights(NamedTuple):
    groups: Sequence[tuple[frozenset[int], TaskWeights]]
    """The shared parameters, by position. A later group takes its own away from an earlier one."""
    heads: TaskWeights
    """For the optimizer's other parameters."""
    outside: TaskWeights
    """For the leaves that the optimizer does not hold."""

    @property
    def shared(self) -> TaskWeights:
        return self.groups[0][1]

    @property
    def shared_positions(self) -> frozenset[int]:
        return self.groups[0][0]

    def at(self, position: int | None) -> TaskWeights:
        if position is None:
            return self.outside
        for positions, weights in reversed(self.groups):
            if position in positions:
                return weights
        return self.heads
