"""The optimizer's parameters, and which of them the tasks share."""

import dataclasses
from collections.abc import Sequence

from torch import Tensor

Owners = dict[int, str | None]
"""By a parameter's position: the name of the one task that reaches it, or None if several do."""
Positions = frozenset[int]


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
    shared: Positions
    """The parameters on which the tasks are compared and weighted."""
    divided: Positions = frozenset()
    """Those that several tasks reach, but each in elements of its own: heads in one tensor."""
    overlapping: Positions = frozenset()
    """Those in which two tasks have ever had a gradient for the same element."""
    partial: bool = False
    """Whether some shared parameter may be shared by only some of the tasks."""
    needs_whole_gradients: bool = False
    """Whether some rank has features at which the tasks cannot be compared."""

    def after(self, earlier: "Sharing | None") -> "Sharing":
        """With what earlier steps showed, as one batch may lack a task or skip a layer."""
        if earlier is None:
            return self
        shared = self.shared | self.overlapping | (earlier.shared - self.owners.keys())
        owners, divided = merge_owners(earlier.owners, self.owners), self.divided | earlier.divided
        return dataclasses.replace(self, owners=owners, shared=shared, divided=divided - shared)


def trainable_positions(params: Sequence[Tensor]) -> Positions:
    return frozenset(position for position, param in enumerate(params) if param.requires_grad)


class Parameters:
    """A parameter is known by its position in the optimizer, which is the same on every rank."""

    def __init__(self, tensors: list[Tensor], shared_params: Sequence[Tensor] = ()) -> None:
        self.tensors = tensors
        self.positions = {id(param): position for position, param in enumerate(tensors)}
        if any(id(param) not in self.positions for param in shared_params):
            raise ValueError(
                "shared_params has a tensor that the optimizer does not hold. Pass only parameters "
                "from its param_groups."
            )
        self.chosen = frozenset(self.positions[id(param)] for param in shared_params)
        """The user's `shared_params`, if there are any."""

    def is_shared(self, position: int, several_tasks: bool) -> bool:
        return position in self.chosen if self.chosen else several_tasks
