"""Finds the shared parameters from gradients that are seen one at a time, and are not kept."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..distributed import Ranks, View
from ..graph.parameters import Owners


class Usage:
    """As in `passes/sharing.py`, a tensor in which each task has its own elements holds heads."""

    def __init__(self) -> None:
        self.tasks: dict[str, int] = {}
        """Each one's number, from 1."""
        self.owners: Owners = {}
        self.overlapping: set[int] = set()
        self._users: dict[int, Tensor] = {}
        """For each element of the other parameters, the number of the task that uses it, or 0."""

    def add_tasks(self, tasks: Sequence[str]) -> None:
        for task in tasks:
            self.tasks.setdefault(task, len(self.tasks) + 1)

    def add(self, task: str, position: int, gradient: Tensor) -> bool:
        """False if the gradient is all zeros, as for another task's head in a compiled model."""
        if position in self.overlapping:
            return True
        used = gradient.to_dense() != 0
        if not used.any():
            return False
        self.owners[position] = task if self.owners.get(position, task) == task else None
        if position not in self._users:
            self._users[position] = torch.zeros_like(used, dtype=torch.int16)
        users = self._users[position]
        if (used & (users != 0) & (users != self.tasks[task])).any():
            self.overlapping.add(position)
            del self._users[position]
        else:
            users.masked_fill_(used, self.tasks[task])
        return True

    def agreed(self, ranks: Ranks, named: bool) -> tuple[tuple[str, ...], list[int], list[int]]:
        """Over all ranks: the tasks, the parameters with a gradient, and those that are shared."""
        own = View(tuple(self.tasks), named, self.owners, {}, self.overlapping, False, False)
        view = ranks.agree(own)
        several = sorted(position for position, owner in view.owners.items() if owner is None)
        # Ranks that hold the whole model may each have seen another task use the same elements.
        met = [ranks.sharded or self.owners.get(position, "") is None for position in several]
        have_met = ranks.maximum(torch.tensor([*met, False], dtype=torch.int32, device="cpu"))
        shared = [p for p, met in zip(several, have_met) if p in view.overlapping or not met]
        return view.tasks, sorted(view.owners), shared or several
