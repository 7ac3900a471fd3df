"""From one step's residuals and Jacobian to the change in the parameters. It changes neither."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..descent.damped import Damped, solve_in_columns, solve_in_rows
from ..kernels import rounding_noise, row_products
from ..reporting.report import Report
from ..samples.system import System
from ..support.host import to_device, to_host
from .noise import LEAST_READINGS, noise_share
from .trust import Trust, least_damping, may_hide_noise, next_radius, radius_now
from .variances import Sizes, Weighing, weigh

MOMENTUM = 0.9


class Settings(NamedTuple):
    rate: float
    highest_rate: float
    damping: float
    scales: Sequence[float]
    """For each parameter, the change that counts as a length of 1."""
    fixed: Collection[str]


class Update(NamedTuple):
    direction: Tensor
    """For all parameters, at a learning rate of 1. It is the next step's momentum."""
    trust: Trust
    sizes: dict[str, Sizes]
    weighing: Weighing | None
    report: Report


def find_step(system: System, momentum: Tensor, trust: Trust, settings: Settings) -> Update | None:
    """None if something is not finite. The system's Jacobian is scaled in place."""
    jacobian = system.jacobian
    scales = None
    if any(scale != 1 for scale in settings.scales):
        jacobian.scale(settings.scales)
        scales = torch.cat(list(map(momentum.new_full, zip(jacobian.sizes), settings.scales)))
        momentum = _divided(momentum, scales)
    is_tall = jacobian.is_formed and len(momentum) < jacobian.count
    matrix = jacobian.dense() if is_tall else jacobian.gram()
    membership = system.membership()
    sizes = _sizes(system, membership, matrix.square().sum(1) if is_tall else matrix.diagonal())
    if not all(math.isfinite(size.squares + size.slopes) for size in sizes.values()):
        return None

    found = Damped(torch.zeros_like(momentum if is_tall else system.residuals), 0.0)
    radius = 0.0
    weighing = weigh(sizes, settings.fixed)
    if weighing:
        rise = trust.rise(sizes)
        mean_squares = {task: sizes[task].mean_square for task in weighing.shares}
        trust = Trust(next_radius(trust.radius, rise), weighing.shares, mean_squares)
        radius = radius_now(trust.radius, rise)
        noise = 0.0
        if may_hide_noise(weighing.distance):
            noise = _noise(system, matrix, is_tall, {task: sizes[task] for task in weighing.shares})
        least = least_damping(weighing.distance, noise, settings.rate / settings.highest_rate)
        # The momentum is corrected, and not just added, so it lasts only where J has no say.
        found = (solve_in_columns if is_tall else solve_in_rows)(
            matrix,
            system.residuals - MOMENTUM * jacobian.times(momentum),
            to_device(list(weighing.variances.values()), matrix.dtype, matrix.device) @ membership,
            settings.damping * least,
            radius / settings.damping,
        )

    correction = found.solution if is_tall else jacobian.transposed(found.solution)
    direction = correction + MOMENTUM * momentum
    direction *= (radius / settings.highest_rate / direction.norm().clamp(min=1e-300)).clamp(max=1)
    rows = membership * system.residuals  # each loss's gradient is its row times the Jacobian
    if is_tall or scales is not None:
        gradients = torch.stack([jacobian.transposed(row) for row in rows])
        if scales is not None:
            direction *= scales
            gradients = _divided(gradients, scales)
        gram = gradients @ gradients.T
    else:
        gram = rows @ matrix @ rows.T
    norm, gram = to_host([direction.norm(), gram])
    if not norm.isfinite():
        return None
    report = _report(system, weighing, gram, found.damping, settings.rate * float(norm))
    return Update(direction, trust, sizes, weighing, report)


def _divided(vectors: Tensor, scales: Tensor) -> Tensor:
    return vectors / scales.masked_fill(scales == 0, math.inf)


def _noise(system: System, matrix: Tensor, is_tall: bool, sizes: dict[str, Sizes]) -> float:
    """The share of these losses' squared distances that is noise."""
    parts = {task: size.squares / size.slopes for task, size in sizes.items()}
    noise = matrix.new_zeros(())
    # Sums of residuals under random signs would all look like noise.
    for task in (t for t, size in sizes.items() if LEAST_READINGS <= size.residuals <= size.groups):
        groups = system.groups.members[task].to(matrix.device, non_blocking=True)
        rows = matrix.index_select(0, groups)
        gram = row_products(rows) if is_tall else rows.index_select(1, groups)
        noise += parts[task] * noise_share(gram, system.residuals[groups])
    return float(noise) / sum(parts.values())


def _sizes(system: System, membership: Tensor, slopes: Tensor) -> dict[str, Sizes]:
    losses = [system.losses[task] for task in system.groups.members]
    sums = torch.stack([torch.stack([loss.squares for loss in losses]), membership @ slopes], 1)
    return {
        task: Sizes(loss.unit, squares, slope, loss.count, len(system.groups.members[task]))
        for task, loss, (squares, slope) in zip(system.groups.members, losses, sums.tolist())
    }


def _report(
    system: System, weighing: Weighing | None, gram: Tensor, damping: float, step_norm: float
) -> Report:
    tasks = tuple(system.groups.members)
    losses = [system.losses[task] for task in tasks]
    factors = gram.new_tensor([2 * loss.unit / loss.scales for loss in losses])
    weights = gram.new_tensor([weighing.variances[task] if weighing else 1.0 for task in tasks])
    weights = 1 / (weights * factors)
    return Report(
        tasks,
        weights / weights.max(),
        gram.view(len(tasks), -1) * factors.outer(factors),
        max(rounding_noise(param.dtype) for param in system.params),
        approximate=not system.groups.are_single,
        losses=gram.new_tensor([loss.total / loss.scales for loss in losses]),
        mode="residuals",
        damping=damping,
        step_norm=step_norm,
    )
