"""Gathers all that the weights depend on: on the CPU, in float64, and the same on every rank."""

import math

import torch

from .. import kernels
from ..descent.weights import Measurement
from ..distributed import Ranks
from ..graph.parameters import Sharing
from ..host import to_host
from .base import Comparison
from .jacobian import Jacobian


def gather_totals(
    jacobian: Jacobian, comparison: Comparison, sharing: Sharing, ranks: Ranks
) -> Measurement:
    m, batches = len(sharing.tasks), jacobian.micro_batches
    unshared = [column for p, column in jacobian.columns.items() if p not in sharing.shared]
    gram, head_squares, *rest = to_host(
        [
            comparison.gram,
            kernels.gram(unshared, m).diagonal(),  # only to see whether they are finite
            *(batch.scale for batch in batches),
            *(batch.losses for batch in batches),
        ]
    )
    scales, losses = torch.cat(rest[: len(batches)]), torch.zeros_like(head_squares)
    for batch, scale, values in zip(batches, scales, rest[len(batches) :]):
        losses[[jacobian.rows[name] for name in batch.tasks]] += scale * values
    extras = scales.new_tensor([scales.sum(), scales[-1], comparison.noise])
    packed = ranks.mean(torch.cat([gram, head_squares, losses, extras]))
    gram, head_squares, losses, extras = packed.split([m * m, m, m, 3])

    # A GradScaler's factor must not change the weights, so it is divided out. Scales that add up
    # to one are no such factor, but the weights of a mean over the micro-batches.
    total, last, noise = extras.tolist()
    factor = total if jacobian.mean or math.isclose(total, 1, rel_tol=1e-5) else last or 1.0
    return Measurement(
        tasks=sharing.tasks,
        gram=gram.view(m, m) / factor**2,
        losses=losses / factor,
        noise=noise,
        heads_finite=head_squares.isfinite(),
        anything_shared=bool(sharing.shared),
        approximate=comparison.approximate,
    )
