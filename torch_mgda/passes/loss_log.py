"""The losses of one step's micro-batches, on their way to the CPU."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from ..descent.weights import Measurement
from ..host import Readback, to_device
from .backward import Backward


class LossEntry(NamedTuple):
    tasks: tuple[str, ...]
    values: Readback
    """The losses, then the incoming gradient. On a held step of several ranks, there follows the
    share of them with a task that the held weights lack."""

    @property
    def ranks_with_new_task(self) -> float:
        return sum(self.values.get()[len(self.tasks) + 1 :])


def measured_entry(measurement: Measurement) -> LossEntry:
    values = measurement.losses.new_tensor([*measurement.losses.tolist(), measurement.scale])
    return LossEntry(measurement.tasks, Readback(values))


def held_entry(backward: Backward, known: Sequence[str], new_task: bool) -> LossEntry:
    """Averages the losses over the ranks, without waiting. Nothing else is sent on such a step."""
    batch, scale = backward.batch, backward.scale.reshape(1)
    names, losses = batch.tasks.names, batch.tasks.vector
    if batch.ranks.size == 1:
        return LossEntry(names, Readback(torch.cat([losses, scale])))
    losses = losses.to(torch.promote_types(losses.dtype, torch.float32))
    losses, scale = losses.nan_to_num(0, torch.inf, -torch.inf), scale.to(losses.dtype)
    if names != tuple(known):  # all ranks must send the same list
        places = [names.index(task) if task in names else len(names) for task in known]
        padded = torch.cat([losses, losses.new_zeros(1)])
        names, losses = tuple(known), padded[to_device(places, torch.int64, losses.device)]
    means = batch.ranks.mean(torch.cat([scale * losses, scale, torch.full_like(scale, new_task)]))
    means[:-2] /= means[-2]  # each rank counts as much as its gradient does
    return LossEntry(names, Readback(means))


def step_losses(entries: Sequence[LossEntry], joint: bool) -> dict[str, float]:
    """The mean over the micro-batches or, if they are `joint` and not scaled, their sum."""
    totals: dict[str, float] = {}
    total_scale = scale = 0.0
    for tasks, readback in entries:
        values = readback.get()
        scale = values[len(tasks)]
        total_scale += scale
        for task, loss in zip(tasks, values):  # a NaN counts as zero, as on a measuring step
            totals[task] = totals.get(task, 0.0) + (0.0 if math.isnan(loss) else scale * loss)
    divisor = 1.0 if joint and scale == 1 else total_scale or 1.0
    return {task: loss / divisor for task, loss in totals.items()}
