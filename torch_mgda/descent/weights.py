"""Chooses a step's weights: scale each gradient, find a direction, and set its length."""

import dataclasses
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .geometry import Geometry
from .methods import DEFAULT_TOL, Method, check_method, solve
from .normalize import NEED_POSITIVE_LOSSES, Normalizer
from .report import Report

RESCALINGS = ("none", "sum", "median", "geometric")


@dataclasses.dataclass(frozen=True)
class Rule:
    """The options that decide the weights."""

    method: Method = "min_norm"
    normalizer: Normalizer = dataclasses.field(default_factory=Normalizer)
    rescale: str = "median"
    tol: float = DEFAULT_TOL

    def __post_init__(self) -> None:
        check_method(self.method, self.tol)
        if self.rescale not in RESCALINGS:
            raise ValueError(f"Unknown rescale {self.rescale!r}. Use one of {RESCALINGS}.")


@dataclasses.dataclass(frozen=True)
class Measurement:
    """All that the weights depend on. Tensors are on the CPU, in the order of `tasks`."""

    tasks: tuple[str, ...]
    gram: Tensor
    """The inner products of the tasks' gradients on the shared parameters."""
    losses: Tensor
    noise: float
    """How much of `gram` may be rounding; see `kernels.noise`."""
    heads_finite: Tensor
    """For each task, whether its gradient on the other parameters is finite."""
    anything_shared: bool
    approximate: bool


def choose_weights(
    rule: Rule, measurement: Measurement, previous_losses: Mapping[str, float]
) -> Report:
    tasks, gram, losses = measurement.tasks, measurement.gram, measurement.losses
    report = Report(
        tasks, torch.ones_like(losses), gram, measurement.noise, approximate=measurement.approximate
    )
    if bad := _non_finite(rule, measurement):
        return dataclasses.replace(report, weights=math.nan * report.weights, non_finite=bad)
    if not measurement.anything_shared:
        return dataclasses.replace(report, weights=(gram.diagonal() > 0).double())
    if rule.method == "sum":
        return report

    norms = gram.diagonal().sqrt()
    if rule.normalizer.name in NEED_POSITIVE_LOSSES:  # a loss of zero counts as solved
        norms = norms.masked_fill(losses == 0, 0)
    before = [previous_losses.get(task, loss) for task, loss in zip(tasks, losses.tolist())]
    scales = rule.normalizer.scales(tasks, norms, losses, losses.new_tensor(before))

    # Tasks with a zero gradient are left out of the solve: the minimum-norm point would otherwise
    # be zero, and stop all training.
    weights, fallback, active = torch.zeros_like(losses), False, norms.nonzero()[:, 0]
    if len(active):
        geometry = Geometry.from_gram(gram[active[:, None], active], measurement.noise)
        found, vanishes, fallback = solve(geometry, scales[active], rule.method, rule.tol)
        if not vanishes:
            weights[active] = found * _length_factor(rule.rescale, geometry, found, scales[active])
    return dataclasses.replace(report, weights=weights, _scales=scales, fallback=fallback)


def remember_losses(
    rule: Rule, measurement: Measurement, previous_losses: dict[str, float]
) -> dict[str, float]:
    """The losses with which `normalize="decrease"` will compare the next step's."""
    solved = rule.method != "sum" and measurement.anything_shared
    if rule.normalizer.name != "decrease" or not solved or _non_finite(rule, measurement):
        return previous_losses
    return previous_losses | dict(zip(measurement.tasks, measurement.losses.tolist()))


def _non_finite(rule: Rule, measurement: Measurement) -> tuple[str, ...]:
    finite = measurement.gram.diagonal().isfinite() & measurement.heads_finite
    if rule.normalizer.needs_losses:
        finite &= measurement.losses.isfinite()
    return tuple(task for task, ok in zip(measurement.tasks, finite.tolist()) if not ok)


def _length_factor(rescale: str, geometry: Geometry, weights: Tensor, scales: Tensor) -> float:
    if rescale == "median":
        return len(scales) * float(_log_median(scales))
    if rescale == "geometric":
        return len(scales) * float(scales.log().mean().exp())
    if rescale == "sum":
        return geometry.length(torch.ones_like(weights)) / geometry.length(weights)
    return 1.0


def _log_median(scales: Tensor) -> Tensor:
    """The median on a log scale: between two middle values, their geometric mean."""
    ordered = scales.sort().values
    low, high = ordered[(len(scales) - 1) // 2], ordered[len(scales) // 2]
    return low * (high / low).sqrt()
