"""Gathers all that the weights depend on: on the CPU, in float64, and the same on every rank."""

import math

import torch
from torch import Tensor

from .. import kernels
from ..descent.weights import Measurement
from ..graph.parameters import Sharing
from ..host import to_host
from .base import Comparison, compare_columns
from .batch import Batch
from .jacobian import Jacobian


def gather_totals(
    batch: Batch, jacobian: Jacobian, comparison: Comparison, sharing: Sharing, exact_heads: bool
) -> Measurement:
    """Without `exact_heads`, ranks only average their heads' squared norms, and send no more."""
    m, batches, ranks = len(sharing.tasks), jacobian.micro_batches, batch.ranks
    gram, head_squares, *rest = to_host(
        [
            comparison.gram,
            _head_squares(batch, jacobian, sharing, exact_heads),
            *(part.scale for part in batches),
            *(part.losses for part in batches),
        ]
    )
    scales, losses = [float(scale) for scale in rest[: len(batches)]], [0.0] * m
    for part, scale, values in zip(batches, scales, rest[len(batches) :]):
        for name, loss in zip(part.tasks, values.tolist()):
            # With all its labels ignored, a loss is 0 / 0. A NaN that matters shows in a gradient.
            losses[jacobian.rows[name]] += 0.0 if math.isnan(loss) else scale * loss
    ends = gram.new_tensor([*losses, sum(scales), scales[-1], comparison.noise])
    packed = ranks.mean(torch.cat([gram, head_squares, ends]))
    gram, head_squares, mean_losses, extras = packed.split([m * m, m, m, 3])

    # A GradScaler's factor must not change the weights, so it is divided out. Scales that add up
    # to one are no such factor, but the weights of a mean over the micro-batches.
    total, last, noise = extras.tolist()
    averaged = jacobian.mean or (jacobian.scales_average and last != 1 and total != 0)
    factor = total if averaged or math.isclose(total, 1, rel_tol=1e-5) else last or 1.0
    return Measurement(
        tasks=sharing.tasks,
        gram=gram.view(m, m) / factor**2,
        losses=mean_losses / factor,
        noise=noise,
        scale=factor,
        head_norms=head_squares.sqrt() / abs(factor),
        shared=tuple(sorted(sharing.shared)),
        approximate=comparison.approximate,
    )


def _head_squares(batch: Batch, jacobian: Jacobian, sharing: Sharing, exact: bool) -> Tensor:
    """This rank's part of each task's squared gradient on the parameters that are not shared."""
    ranks = batch.ranks
    if ranks.size == 1 or ranks.shards or not exact:
        columns = [column for p, column in jacobian.columns.items() if p not in sharing.shared]
        return kernels.gram(columns, len(sharing.tasks)).diagonal() * max(ranks.shards, 1)
    squares = []
    for row, task in enumerate(sharing.tasks):  # one by one, so that each sends only its own head
        owned = (p for p, owner in sharing.owners.items() if owner in (task, None))
        positions = sorted(set(owned) - sharing.shared)
        found = [jacobian.columns.get(position, {}).get(row) for position in positions]
        columns = [{} if gradient is None else {0: gradient} for gradient in found]
        like = [batch.params.tensors[position] for position in positions]
        squares.append(compare_columns(batch, columns, like, 1).gram[0].to(ranks.device))
    return torch.cat(squares)
