"""The losses of one step's micro-batches, on their way to the CPU."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..descent.weights import Measurement
from ..host import Readback, to_device
from .backward import Backward


class LossEntry(NamedTuple):
    tasks: tuple[str, ...]
    values: Readback
    """The losses times the incoming gradient, that gradient, and the share of ranks with a task
    that the held weights lack."""

    @property
    def ranks_with_new_task(self) -> float:
        return self.values.get()[-1]


def measured_entry(measurement: Measurement) -> LossEntry:
    ends = measurement.losses.new_tensor([1, 0])
    return LossEntry(
        measurement.tasks, Readback(measurement.scale * torch.cat([measurement.losses, ends]))
    )


def held_entry(backward: Backward, known: Sequence[str], new_task: bool) -> LossEntry:
    """Averages the losses over the ranks, without waiting. Nothing else is sent on such a step."""
    batch = backward.batch
    names, losses = batch.tasks.names, batch.tasks.vector.detach()
    losses = losses.to(torch.promote_types(losses.dtype, torch.float32))
    losses = losses.nan_to_num(0, torch.inf, -torch.inf)  # as on a measuring step
    if batch.ranks.size > 1 and names != tuple(known):  # all ranks must send the same list
        places = [names.index(task) if task in names else len(names) for task in known]
        padded = torch.cat([losses, losses.new_zeros(1)])
        names, losses = tuple(known), padded[to_device(places, torch.int64, losses.device)]
    scale: Tensor = backward.scale.to(losses.dtype).reshape(1)
    values = torch.cat([scale * losses, scale, torch.full_like(scale, new_task)])
    return LossEntry(names, Readback(batch.ranks.mean(values)))


def step_losses(entries: Sequence[LossEntry], joint: bool) -> dict[str, float]:
    """The mean over the micro-batches or, if they are `joint` and not scaled, their sum."""
    totals: dict[str, float] = {}
    total_scale = scale = 0.0
    for entry in entries:
        *losses, scale, _ = entry.values.get()
        total_scale += scale
        for task, loss in zip(entry.tasks, losses):
            totals[task] = totals.get(task, 0.0) + loss
    divisor = 1.0 if joint and scale == 1 else total_scale or 1.0
    return {task: loss / divisor for task, loss in totals.items()}
