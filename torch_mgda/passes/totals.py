"""Gathers all that the weights depend on: on the CPU, in float64, and the same on every rank."""

import math

import torch
from torch import Tensor

from .. import kernels
from ..descent.measurement import Measurement
from ..graph.parameters import Sharing
from ..kernels import Column
from ..support.host import to_host
from .base import Comparison, compare_columns
from .call import Layout
from .jacobian import Jacobian
from .losses import LossValues, absent

BLOCK = 64


def gather_totals(
    layout: Layout,
    jacobian: Jacobian,
    comparison: Comparison,
    sharing: Sharing,
    *,
    exact_heads: bool = False,
    needs_means: bool = False,
    averaged_if_scaled: bool = False,
) -> tuple[Measurement, LossValues]:
    """The measurement, and its losses. Their `scale` has been divided out of both.

    Args:
        exact_heads: without it, ranks only average their heads' squared norms, and send no more.
        needs_means: also count the micro-batches and ranks that had each task.
        averaged_if_scaled: measure the micro-batches' mean, and not their sum, if they are scaled
            at all, as in `(loss / 4).backward()` under a GradScaler. The weights that divide by a
            loss need that.
    """
    m, batches = len(sharing.tasks), jacobian.micro_batches
    if (head_squares := comparison.head_squares) is None:
        head_squares = _head_squares(layout, jacobian, sharing, exact_heads)
    gram, head_squares, *rest = to_host(
        [
            comparison.gram,
            head_squares,
            *(each.scale for each in batches),
            *(each.losses for each in batches),
        ]
    )
    scales, values = list(map(float, rest[: len(batches)])), rest[len(batches) :]
    totals, presence = dict.fromkeys(sharing.tasks, 0.0), dict.fromkeys(sharing.tasks, 0.0)
    for each, scale, losses in zip(batches, scales, map(Tensor.tolist, values)):
        missing = set(absent(each.tasks, losses, each.constant))
        for task, loss in zip(each.tasks, losses):
            if task not in missing:  # a NaN that matters shows in a gradient
                totals[task] += scale * loss
                presence[task] += scale
    shares = list(presence.values()) if needs_means else []
    ends = gram.new_tensor([*totals.values(), *shares, sum(scales), scales[-1], comparison.noise])
    if not layout.ranks.alone:
        packed = layout.ranks.mean(torch.cat([gram, head_squares, ends]))
        gram, head_squares, ends = packed.split([m * m, m, len(ends)])

    # A GradScaler's factor must not change the weights, so it is divided out. Scales that add up
    # to one are no such factor, but the weights of a mean over the micro-batches.
    *shares, total, last, noise = ends.tolist()[m:]
    averaged = averaged_if_scaled and last != 1 and total != 0
    factor = total if averaged or math.isclose(total, 1, rel_tol=1e-5) else last or 1.0
    measurement = Measurement(
        tasks=sharing.tasks,
        gram=gram.view(m, m) if factor == 1 else gram.view(m, m) / factor**2,
        losses=ends[:m] / factor,
        head_norms=head_squares.sqrt() / abs(factor),
        shared=tuple(sorted(sharing.shared)),
        noise=noise,
        summed=abs(total / factor) or 1.0,
        head_sizes=_head_sizes(layout, sharing),
    )
    presence = {task: share / factor for task, share in zip(sharing.tasks, shares)}
    named, count = measurement.named(measurement.losses), len(batches) * layout.ranks.size
    return measurement, LossValues(factor, named, presence, {}, count)


def _head_sizes(layout: Layout, sharing: Sharing) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for position, task in sharing.owners.items():
        if task is not None and position >= 0 and position not in sharing.shared:
            sizes[task] = sizes.get(task, 0) + layout.params.tensors[position].numel()
    return sizes


def _head_squares(layout: Layout, jacobian: Jacobian, sharing: Sharing, exact: bool) -> Tensor:
    """This rank's part of each task's squared gradient on the parameters that are not shared."""
    ranks = layout.ranks
    if not (ranks.replicated and exact):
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
