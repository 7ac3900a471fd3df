"""The optimizer's parameters, and which of them the tasks share."""

import dataclasses
from collections.abc import Sequence

from torch import Tensor

Owners = dict[int, str | None]
"""By a parameter's position: the name of the one task that reaches it, or None if several do."""


def merge_owners(*views: Owners) -> Owners:
    merged: Owners = {}
    for view in views:
        for position, owner in view.items():
            merged[position] = owner if merged.get(position, owner) == owner else None
    return merged


@dataclasses.dataclass(frozen=True)
class Sharing:
    """Who has which parameter in one step. All ranks hold the same value."""

    tasks: tuple[str, ...]
    owners: Owners
    shared: frozenset[int]
    """The positions of the parameters on which the tasks are compared and weighted."""

    def still_sharing(self, positions: frozenset[int]) -> "Sharing":
        return Sharing(self.tasks, self.owners, self.shared | (positions & self.owners.keys()))

    def after(self, earlier: "Sharing | None") -> "Sharing":
        """With what earlier steps showed, as one batch may lack a task or skip a layer."""
        if earlier is None:
            return self
        owners = merge_owners(earlier.owners, self.owners)
        return Sharing(self.tasks, owners, earlier.shared | self.shared)


class Parameters:
    """A parameter is known by its position in the optimizer, which is the same on every rank."""

    def __init__(self, tensors: list[Tensor], shared_params: Sequence[Tensor] | None) -> None:
        self.tensors = tensors
        self.positions = {id(param): position for position, param in enumerate(tensors)}
        if any(id(param) not in self.positions for param in shared_params or ()):
            raise ValueError(
                "shared_params has a tensor that the optimizer does not hold. Pass only parameters "
                "from its param_groups."
            )
        self.chosen = shared_params and {self.positions[id(param)] for param in shared_params}
        """The positions of the user's `shared_params`, if there are any."""

    def is_shared(self, position: int, several_tasks: bool) -> bool:
        return position in self.chosen if self.chosen else several_tasks

    def sharing(self, tasks: Sequence[str], owners: Owners) -> Sharing:
        shared = (p for p, owner in owners.items() if self.is_shared(p, owner is None))
        return Sharing(tuple(tasks), owners, frozenset(shared))
