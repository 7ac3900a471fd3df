"""Which weights each parameter's gradient is made with."""

from typing import NamedTuple

TaskWeights = dict[str, float]


class Group(NamedTuple):
    positions: frozenset[int]
    weights: TaskWeights


class Weighting(NamedTuple):
    """Leaves that the optimizer does not hold always take the plain sum."""

    groups: tuple[Group, ...]
    """The shared parameters. A later group takes its positions away from an earlier one."""
    heads: TaskWeights
    """For the optimizer's other parameters."""

    @property
    def shared(self) -> TaskWeights:
        return self.groups[0].weights

    def at(self, position: int) -> TaskWeights:
        for group in reversed(self.groups):
            if position in group.positions:
                return group.weights
        return self.heads
