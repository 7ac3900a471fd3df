"""Gathers all that the weights depend on: on the CPU, in float64, and the same on every rank."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..descent.measurement import Measurement, places
from ..distributed import Ranks
from ..graph.parameters import Sharing
from ..graph.tasks import Tasks
from ..kernels import Column
from ..support.host import Readback, to_device, to_host
from .base import Comparison, compare_columns
from .batch import Layout
from .jacobian import Jacobian

BLOCK = 64


def _add_up(parts: Iterable[tuple[Sequence[str], Sequence[float], float]]) -> dict[str, float]:
    """Each task's loss over the micro-batches, from their tasks, losses and scales."""
    totals: dict[str, float] = {}
    for tasks, losses, scale in parts:
        for task, loss in zip(tasks, losses):
            # With all its labels ignored, a loss is 0 / 0. A NaN that matters shows in a gradient.
            totals[task] = totals.get(task, 0.0) + (0.0 if math.isnan(loss) else scale * loss)
    return totals


# On a measuring step.


def gather_totals(
    layout: Layout,
    jacobian: Jacobian,
    comparison: Comparison,
    sharing: Sharing,
    *,
    exact_heads: bool = False,
    averaged: bool = False,
    averaged_if_scaled: bool = False,
) -> tuple[Measurement, float]:
    """The measurement, and the incoming gradient that has been divided out of it.

    Args:
        exact_heads: without it, ranks only average their heads' squared norms, and send no more.
        averaged: measure the mean of the micro-batches, and not their sum.
        averaged_if_scaled: do so if they are scaled at all, as in `(loss / 4).backward()` under a
            GradScaler. The weights that divide by a loss need that.
    """
    m, batches = len(sharing.tasks), jacobian.micro_batches
    gram, head_squares, *rest = to_host(
        [
            comparison.gram,
            _head_squares(layout, jacobian, sharing, exact_heads),
            *(part.scale for part in batches),
            *(part.losses for part in batches),
        ]
    )
    scales, values = list(map(float, rest[: len(batches)])), rest[len(batches) :]
    totals = _add_up(zip((part.tasks for part in batches), map(Tensor.tolist, values), scales))
    losses = (totals.get(task, 0.0) for task in sharing.tasks)
    ends = gram.new_tensor([*losses, sum(scales), scales[-1], comparison.noise])
    if layout.ranks.size > 1:
        packed = layout.ranks.mean(torch.cat([gram, head_squares, ends]))
        gram, head_squares, ends = packed.split([m * m, m, m + 3])

    # A GradScaler's factor must not change the weights, so it is divided out. Scales that add up
    # to one are no such factor, but the weights of a mean over the micro-batches.
    total, last, noise = ends.tolist()[m:]
    averaged = averaged or (averaged_if_scaled and last != 1 and total != 0)
    factor = total if averaged or math.isclose(total, 1, rel_tol=1e-5) else last or 1.0
    measurement = Measurement(
        tasks=sharing.tasks,
        gram=gram.view(m, m) / factor**2,
        losses=ends[:m] / factor,
        head_norms=head_squares.sqrt() / abs(factor),
        shared=tuple(sorted(sharing.shared)),
        noise=noise,
    )
    return measurement, factor


def _head_squares(layout: Layout, jacobian: Jacobian, sharing: Sharing, exact: bool) -> Tensor:
    """This rank's part of each task's squared gradient on the parameters that are not shared."""
    ranks = layout.ranks
    if ranks.size == 1 or ranks.shards or not exact:
        columns = [column for p, column in jacobian.columns.items() if p not in sharing.shared]
        return _squares(columns, len(sharing.tasks)) * max(ranks.shards, 1)
    squares = []
    for row, task in enumerate(sharing.tasks):  # one by one, so that each sends only its own head
        owned = (p for p, owner in sharing.owners.items() if owner in (task, None))
        positions = sorted(set(owned) - sharing.shared)
        found = [jacobian.columns.get(position, {}).get(row) for position in positions]
        columns = [{} if gradient is None else {0: gradient} for gradient in found]
        like = [layout.params.tensors[position] for position in positions]
        squares.append(compare_columns(layout, columns, like, 1).gram[0].to(ranks.device))
    return torch.cat(squares)


def _squares(columns: list[Column], tasks: int) -> Tensor:
    """The Gram matrix's diagonal. With many tasks, it is made in blocks, and the rest left out."""
    if tasks <= BLOCK:
        return kernels.gram(columns, tasks).diagonal()
    blocks = []
    for start in range(0, tasks, BLOCK):
        rows = range(start, min(start + BLOCK, tasks))
        parts = ({row - start: g for row, g in column.items() if row in rows} for column in columns)
        blocks.append(kernels.gram([part for part in parts if part], len(rows)).diagonal())
    device = max((block.device for block in blocks), key=lambda device: device.type != "cpu")
    return torch.cat([block.to(device) for block in blocks])


# On any step: the losses alone, without waiting for them.


class SentLosses(NamedTuple):
    """One micro-batch's, on their way to the CPU."""

    tasks: tuple[str, ...]
    values: Readback
    """The losses, then the incoming gradient. If ranks have sent them, they are sums over the
    ranks, the losses are times that gradient, and a count of the ranks with a new task follows."""
    ranks: int = 1

    def read(self) -> tuple[tuple[str, ...], list[float], float]:
        values, count = self.values.get(), len(self.tasks)
        if self.ranks == 1:
            return self.tasks, values[:count], values[count]
        total = values[count]  # each rank counts as much as its gradient does
        return self.tasks, [x / (total or 1.0) for x in values[:count]], total / self.ranks

    @property
    def ranks_with_new_task(self) -> int:
        return round(self.values.get()[-1]) if self.ranks > 1 else 0


def measured_losses(measurement: Measurement, scale: float) -> SentLosses:
    values = measurement.losses.new_tensor([*measurement.losses.tolist(), scale])
    return SentLosses(measurement.tasks, Readback(values))


def send_losses(
    tasks: Tasks, scale: Tensor, ranks: Ranks, known: tuple[str, ...], new_task: bool
) -> SentLosses:
    """Several ranks must all send the same list, so they send those of the `known` tasks."""
    names, losses, scale = tasks.names, tasks.vector.detach(), scale.detach().reshape(1)
    if ranks.size == 1:
        return SentLosses(names, Readback(torch.cat([losses, scale])))
    losses = losses.to(torch.promote_types(losses.dtype, torch.float32))
    losses, scale = losses.nan_to_num(0, torch.inf, -torch.inf), scale.to(losses.dtype)
    if names != known:
        padded = torch.cat([losses, losses.new_zeros(1)])
        losses = padded[to_device(places(known, names), torch.int64, losses.device)]
    values = torch.cat([scale * losses, scale, torch.full_like(scale, new_task)])
    return SentLosses(known, ranks.sum_without_waiting(values), ranks.size)


def step_losses(sent: Sequence[SentLosses], joint: bool) -> dict[str, float]:
    """The mean over the micro-batches or, if they are `joint` and not scaled, their sum."""
    parts = [part.read() for part in sent]
    scales = [scale for _, _, scale in parts]
    divisor = 1.0 if joint and scales[-1] == 1 else sum(scales) or 1.0
    return {task: loss / divisor for task, loss in _add_up(parts).items()}
