"""Chooses a step's weights: scale each gradient, find a direction, and set its length."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .geometry import Geometry
from .levels import Levels
from .methods import DEFAULT_TOL, Method, check_method, solve
from .normalize import NEED_POSITIVE_LOSSES, Normalizer
from .relative import Shapes, relate, relative_scales
from .report import Report

RESCALINGS = ("none", "sum", "median", "geometric", "relative")
HEADS = ("plain", "peak", "curvature")


@dataclasses.dataclass(frozen=True)
class Rule:
    """The options that decide the weights."""

    method: Method = "min_norm"
    normalizer: Normalizer = dataclasses.field(default_factory=Normalizer)
    rescale: str = "median"
    tol: float = DEFAULT_TOL
    heads: str = "plain"
    priority: dict[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        check_method(self.method, self.tol)
        if self.rescale not in RESCALINGS:
            raise ValueError(f"Unknown rescale {self.rescale!r}. Use one of {RESCALINGS}.")
        if self.heads not in HEADS:
            raise ValueError(f"Unknown heads {self.heads!r}. Use one of {HEADS}.")
        if self.priority and callable(self.method):
            raise ValueError(
                "priority has no meaning for a method of your own. Give the preference to that "
                "method, or use method='min_norm'."
            )

    @property
    def follows_losses(self) -> bool:
        """Whether a held weight of the shared parameters grows as its task's loss falls."""
        return "relative" in (self.normalizer.name, self.rescale) and self.method != "sum"

    @property
    def uses_levels(self) -> bool:
        return self.follows_losses or self.heads != "plain"


@dataclasses.dataclass(frozen=True)
class Measurement:
    """All that this step tells of the tasks. Tensors are on the CPU, in the order of `tasks`."""

    tasks: tuple[str, ...]
    gram: Tensor
    """The inner products of the tasks' gradients on the shared parameters."""
    losses: Tensor
    scale: float
    """The incoming gradient that has been divided out of `gram` and `losses`."""
    noise: float
    """How much of `gram` may be rounding; see `kernels.noise`."""
    head_norms: Tensor
    """The length of each task's gradient on the other parameters."""
    shared: tuple[int, ...]
    """The positions of the shared parameters; -1 stands for some that cannot be told apart."""
    approximate: bool

    @property
    def named_losses(self) -> dict[str, float]:
        return dict(zip(self.tasks, self.losses.tolist()))


class Past(NamedTuple):
    """What the weights need of earlier steps."""

    losses: Mapping[str, float]
    levels: Levels
    shapes: Shapes


class Weights(NamedTuple):
    report: Report
    """It has the weights for the shared parameters."""
    head_weights: Tensor
    """Those for all other parameters."""
    shapes: Shapes
    """Those of `Past`, brought up to date."""

    @property
    def shared(self) -> dict[str, float]:
        return dict(zip(self.report.tasks, self.report.weights.tolist()))

    @property
    def heads(self) -> dict[str, float]:
        return dict(zip(self.report.tasks, self.head_weights.tolist()))


def choose_weights(rule: Rule, measurement: Measurement, past: Past) -> Weights:
    tasks, gram, losses = measurement.tasks, measurement.gram, measurement.losses
    ones, norms = torch.ones_like(losses), gram.diagonal().sqrt()
    report = Report(
        tasks,
        ones,
        gram,
        measurement.noise,
        approximate=measurement.approximate,
        losses=losses,
        shared=tuple(position for position in measurement.shared if position >= 0),
    )
    if bad := _non_finite(rule, measurement):
        report = dataclasses.replace(report, weights=math.nan * ones, non_finite=bad)
        return Weights(report, ones, past.shapes)
    priority = losses.new_tensor([rule.priority.get(task, 1) for task in tasks])
    if rule.method == "sum":
        weights = priority if measurement.shared else (norms > 0).double()
        return Weights(dataclasses.replace(report, weights=weights), ones, past.shapes)

    heads, steepness, mean_steepness, shapes = ones, ones, 1.0, past.shapes
    if rule.uses_levels:
        found = relate(
            past.shapes,
            past.levels,
            measurement.named_losses,
            norms.tolist(),
            measurement.head_norms.tolist(),
        )
        steepness, mean_steepness = losses.new_tensor(found.steepness), found.mean_steepness
        shapes = found.shapes
        if rule.heads != "plain":
            heads = losses.new_tensor(found.head_weights(rule.heads, tasks))
    if not measurement.shared:
        return Weights(dataclasses.replace(report, weights=heads * (norms > 0)), heads, shapes)

    if rule.normalizer.name in NEED_POSITIVE_LOSSES:  # a loss of zero counts as solved
        norms = norms.masked_fill(losses == 0, 0)
    if rule.normalizer.name == "relative":
        scales = relative_scales(Geometry.from_gram(gram, measurement.noise), steepness)
    else:
        before = [past.losses.get(task, loss) for task, loss in measurement.named_losses.items()]
        scales = rule.normalizer.scales(tasks, norms, losses, losses.new_tensor(before))

    # Tasks with a zero gradient are left out of the solve: the minimum-norm point would otherwise
    # be zero, and stop all training.
    weights, fallback, active = torch.zeros_like(losses), False, norms.nonzero()[:, 0]
    if len(active):
        geometry = Geometry.from_gram(gram[active[:, None], active], measurement.noise)
        weights[active], fallback = _solve(
            rule, geometry, scales[active], priority[active], mean_steepness
        )
    report = dataclasses.replace(report, weights=weights, _scales=scales, fallback=fallback)
    return Weights(report, heads, shapes)


def weights_for_part(rule: Rule, past: Past, measurement: Measurement) -> dict[str, float]:
    """For a further solve within one step. A user's method may count its calls, so is not asked."""
    own = dataclasses.replace(rule, method="min_norm") if callable(rule.method) else rule
    return choose_weights(own, measurement, past).shared


def remember_losses(
    rule: Rule, measurement: Measurement, previous_losses: dict[str, float]
) -> dict[str, float]:
    """The losses with which `normalize="decrease"` will compare the next step's."""
    solved = rule.method != "sum" and bool(measurement.shared)
    if rule.normalizer.name != "decrease" or not solved or _non_finite(rule, measurement):
        return previous_losses
    return previous_losses | {t: x for t, x in measurement.named_losses.items() if math.isfinite(x)}


def _non_finite(rule: Rule, measurement: Measurement) -> tuple[str, ...]:
    finite = (measurement.gram.diagonal() + measurement.head_norms).isfinite()
    if rule.normalizer.needs_losses:
        finite &= measurement.losses.isfinite() | (measurement.gram.diagonal() == 0)
    return tuple(task for task, ok in zip(measurement.tasks, finite.tolist()) if not ok)


def _solve(
    rule: Rule, geometry: Geometry, scales: Tensor, priority: Tensor, steepness: float
) -> tuple[Tensor, bool]:
    """The raw gradients' weights, and whether the exact solver stood in for the method."""
    weights, vanishes, fallback = solve(geometry, scales * priority, rule.method, rule.tol)
    if vanishes:
        return torch.zeros_like(weights), fallback
    if rule.priority:  # it turns the direction, and should leave the length alone
        parts = weights.abs() * scales
        weights = weights * (parts @ priority / parts.sum())
    match rule.rescale:
        case "median":
            factor = len(scales) * float(_log_median(scales))
        case "geometric":
            factor = len(scales) * float(scales.log().mean().exp())
        case "relative":
            factor = len(scales) * steepness / float(weights.abs() @ geometry.norms)
        case "sum":
            factor = geometry.length(torch.ones_like(weights)) / geometry.length(weights)
        case _:
            factor = 1.0
    return weights * factor, fallback


def _log_median(scales: Tensor) -> Tensor:
    """The median on a log scale: between two middle values, their geometric mean."""
    ordered = scales.sort().values
    low, high = ordered[(len(scales) - 1) // 2], ordered[len(scales) // 2]
    return low * (high / low).sqrt()
