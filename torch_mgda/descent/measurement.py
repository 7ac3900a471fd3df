"""What a measuring step finds out about the tasks."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

from torch import Tensor


@dataclasses.dataclass(frozen=True, eq=False)
class Measurement:
    """The tasks' gradients and losses on one step's batch, over all micro-batches and ranks.

    Tensors are float64, on the CPU, in the order of `tasks`. A `GradScaler`'s factor has been
    divided out. A rule is shown only finite gradients, but some may be zero.
    """

    tasks: tuple[str, ...]
    """The tasks' names."""
    gram: Tensor
    """The inner products of the tasks' gradients on the shared parameters. If nothing is shared,
    they are those of the whole gradients."""
    losses: Tensor
    """The tasks' losses. A NaN counts as zero."""
    head_norms: Tensor
    """The norm of each task's gradient on the parameters that are not shared."""
    shared: tuple[int, ...]
    """The shared parameters' positions in the optimizer; -1 stands for some that FSDP2 hides."""
    noise: float
    """How much of a cosine may be rounding."""
    summed: float = 1.0
    """If undivided micro-batches were added up, their number. The losses and the gradients are
    then that many times their means."""
    head_sizes: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """For each task that alone reaches some parameters, their number of elements."""

    @functools.cached_property
    def norms(self) -> Tensor:
        """The norms of the gradients in `gram`."""
        return self.gram.diagonal().sqrt()

    def named(self, values: Tensor) -> dict[str, float]:
        """A dict by the tasks' names.

        Args:
            values: a number for each task.
        """
        return dict(zip(self.tasks, values.tolist()))


def of_tasks(measurement: Measurement, tasks: Sequence[str]) -> Measurement:
    """The same, for only these of its tasks."""
    if tuple(tasks) == measurement.tasks:
        return measurement
    rows = places(tasks, measurement.tasks)
    return dataclasses.replace(
        measurement,
        tasks=tuple(tasks),
        gram=measurement.gram[rows][:, rows],
        losses=measurement.losses[rows],
        head_norms=measurement.head_norms[rows],
    )


def places(tasks: Sequence[str], among: Sequence[str]) -> list[int]:
    """Where each task stands; one that is missing stands just behind the last."""
    index = {task: place for place, task in enumerate(among)}
    return [index.get(task, len(among)) for task in tasks]


def rearranged(matrix: Tensor, tasks: Sequence[str], among: Sequence[str]) -> Tensor:
    """A table of pairs of `among`, as one of `tasks`. A new task has zeros."""
    if tuple(tasks) == tuple(among):
        return matrix
    padded, rows = matrix.new_zeros(len(among) + 1, len(among) + 1), places(tasks, among)
    padded[:-1, :-1] = matrix
    return padded[rows][:, rows]
