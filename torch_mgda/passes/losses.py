"""Brings a step's losses to the CPU, over all ranks, without making the device wait."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..descent.measurement import places
from ..distributed import Ranks
from ..graph.tasks import Tasks
from ..support.host import Readback, to_device


class LossValues(NamedTuple):
    """Those of one backward pass or, after `merged`, of several. They are means over the ranks."""

    scale: float
    """The incoming gradient, which is what a pass counts by."""
    values: dict[str, float]
    """A loss that is NaN or missing counts as zero."""
    presence: dict[str, float]
    """For a task that some ranks or micro-batches lacked, the share of them that had it."""
    guarded: dict[str, float]
    """For a task whose guard acted, the mean factor on its weight."""
    batches: int = 1
    """The number of micro-batches, times the number of ranks."""
    ranks_with_new_task: int = 0

    def read(self) -> "LossValues":
        return self

    @property
    def means(self) -> dict[str, float]:
        """Each loss over only the micro-batches and ranks that had it."""
        if not self.presence:
            return self.values
        shares = ((task, self.presence.get(task, 1.0)) for task in self.values)
        return {task: self.values[task] / share for task, share in shares if share}


def absent(names: Sequence[str], values: Sequence[float], constant: Collection[str]) -> list[str]:
    """With all its labels ignored, a loss is 0 / 0. A zero without a graph is a placeholder."""
    return [t for t, x in zip(names, values) if math.isnan(x) or (not x and t in constant)]


def _of_one_rank(
    names: Sequence[str],
    constant: Collection[str],
    scale: float,
    values: Sequence[float],
    factors: Sequence[float] = (),
) -> LossValues:
    named = dict(zip(names, values))
    if not (constant or factors or math.isnan(sum(values))):
        return LossValues(scale, named, {}, {})
    missing = dict.fromkeys(absent(names, values, constant), 0.0)
    guarded = {t: f for t, f in zip(names, factors) if f != 1 and t not in missing}
    return LossValues(scale, named | missing, missing, guarded)


class SentLosses(NamedTuple):
    """One backward pass's losses, on their way to the CPU."""

    tasks: tuple[str, ...]
    numbers: Readback
    constant: Collection[str] = ()
    ranks: int = 1

    def read(self) -> LossValues:
        scale, *numbers = self.numbers.get()
        tasks, count = self.tasks, len(self.tasks)
        if self.ranks == 1:
            return _of_one_rank(tasks, self.constant, scale, numbers[:count], numbers[count:])
        new, *sums = numbers  # each rank counts as much as its gradient does
        values, shares, cuts = (
            [x / (scale or 1.0) for x in sums[n * count : (n + 1) * count]] for n in range(3)
        )
        return LossValues(
            scale / self.ranks,
            dict(zip(tasks, values)),
            {task: share for task, share in zip(tasks, shares) if share != 1},
            {task: 1 - cut / share for task, share, cut in zip(tasks, shares, cuts) if cut},
            self.ranks,
            round(new),
        )


def send_losses(
    tasks: Tasks,
    scale: Tensor,
    factors: Tensor | None,
    ranks: Ranks,
    known: tuple[str, ...],
    new_task: bool,
    needs_means: bool,
) -> LossValues | SentLosses:
    """`factors` are the guards'. All ranks must send alike, so they send the `known` tasks.

    Without `needs_means`, they do not tell each other who had a task, or whose guard acted.
    """
    if ranks.alone and factors is None and tasks.vector.is_cpu:  # then there is nothing to send
        return _of_one_rank(tasks.names, tasks.constant, scale.item(), tasks.vector.tolist())
    names, losses, scale = tasks.names, tasks.vector.detach(), scale.detach().reshape(1)
    if ranks.alone:
        numbers = torch.cat([scale, losses] if factors is None else [scale, losses, factors])
        return SentLosses(names, Readback(numbers), tasks.constant)
    losses = losses.to(torch.promote_types(losses.dtype, torch.float32))
    scale, present = scale.to(losses.dtype), ~losses.isnan()
    if tasks.constant:
        has_graph = [name not in tasks.constant for name in names]
        present &= to_device(has_graph, torch.bool, losses.device) | (losses != 0)
    cuts = torch.zeros_like(losses) if factors is None else (1 - factors) * present
    table = torch.stack([losses.nan_to_num(0, torch.inf, -torch.inf), present, cuts])
    table = table if needs_means else table[:1]
    if names != known:
        columns = to_device(places(known, names), torch.int64, losses.device)
        table = torch.nn.functional.pad(table, (0, 1))[:, columns]
    numbers = torch.cat([scale, torch.full_like(scale, new_task), scale * table.flatten()])
    return SentLosses(known, ranks.sum_without_waiting(numbers), (), ranks.size)


def merged(passes: Sequence[LossValues | SentLosses], joint: bool) -> LossValues:
    """`values` are the micro-batches' mean or, if those are `joint` and not scaled, their sum."""
    if len(passes) == 1:
        return passes[0].read()
    found = [each.read() for each in passes]
    divisor = 1.0 if joint and found[-1].scale == 1 else sum(f.scale for f in found) or 1.0
    values: dict[str, float] = {}
    presence: dict[str, float] = {}
    cuts: dict[str, float] = {}
    for each in found:
        for task, value in each.values.items():
            share = each.scale * each.presence.get(task, 1.0)
            values[task] = values.get(task, 0.0) + each.scale * value
            presence[task] = presence.get(task, 0.0) + share
            cuts[task] = cuts.get(task, 0.0) + share * (1 - each.guarded.get(task, 1.0))
    return LossValues(
        divisor,
        {task: value / divisor for task, value in values.items()},
        {task: share / divisor for task, share in presence.items()},
        {task: 1 - cut / presence[task] for task, cut in cuts.items() if cut},
        sum(each.batches for each in found),
        max(each.ranks_with_new_task for each in found),
    )
