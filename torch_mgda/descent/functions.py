"""The public functions on gradients that the caller already has."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from .family import Family
from .gradients import Gradients, as_tensor
from .methods import DEFAULT_TOL, Method, check_method, solve
from .metric import Metric
from .scalings import DEFAULT_DELTA, Normalize, Scaling


def gram(gradients: Any) -> Tensor:
    """The (m, m) float64 matrix of inner products, without joining the gradients.

    `gradients` is an (m, n) tensor or array, or one sequence of tensors for each task, in which
    None stands for zeros.

    >>> gram([[1.0, 0.0], [1.0, 2.0]]).tolist()
    [[1.0, 1.0], [1.0, 5.0]]
    """
    read = Gradients(gradients)
    return kernels.gram(read.columns, read.count)


def min_norm(gram: Any) -> Tensor:
    """The float64 weights a >= 0, summing to 1, that minimise a' gram a.

    The solver is the active-set method of Wolfe, "Finding the nearest point in a polytope" (1976).

    >>> min_norm([[1.0, 0.0], [0.0, 3.0]]).round(decimals=6).tolist()
    [0.75, 0.25]
    """
    matrix = as_tensor(gram)
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ValueError(
            f"A Gram matrix is square and not empty, but this one has shape {tuple(matrix.shape)}. "
            "If these are gradients, pass gram(gradients)."
        )
    if matrix.dtype != torch.float64:
        matrix = (matrix.cpu() if matrix.is_mps else matrix).double()
    weights = kernels.min_norm(matrix)
    if math.isnan(weights.tolist()[0]):
        fault = "symmetric and positive semidefinite" if matrix.isfinite().all() else "finite"
        raise ValueError(f"The Gram matrix is not {fault}. Check the gradients that it came from.")
    return weights


@dataclasses.dataclass(frozen=True, eq=False)
class Descent:
    """The result of `common_descent`. NumPy gradients give NumPy results."""

    direction: Any
    """In the form of one task's gradient, and uphill like it. Zero at a stationary point."""
    weights: Any
    """The float64 coefficients of the raw gradients; at a stationary point, ones that cancel."""
    stationary: bool
    """Some convex combination of the gradients is zero, to within rounding."""
    fallback: bool
    """The exact solver stood in for MGDA-II or MGDA-III."""


def common_descent(
    gradients: Any,
    *,
    method: Method = "min_norm",
    normalize: Normalize = "none",
    losses: Any = None,
    previous_losses: Any = None,
    metric: Any = None,
    component_scale: Any = False,
    tol: float = DEFAULT_TOL,
    delta: float = DEFAULT_DELTA,
) -> Descent:
    """A direction w with (g_i / S_i) . w >= (1 - tol) |w|^2 > 0 for all i, if there is one.

    Args:
        gradients: as in `gram`.
        method, normalize, tol, delta: as in `MGDAOptimizer`.
        losses: one a task, for the scalings that use them.
        previous_losses: those of the iteration before, for `normalize="decrease"`.
        metric: RR-8710's A_n, as n positive numbers or an (n, n) positive definite matrix.
        component_scale: RR-8710's S, as n positive numbers, or True for each component's largest
            magnitude. With either, the direction is S^-1 A_n S^-1 (weights @ gradients).

    >>> descent = common_descent([[1.0, 1.0], [1.0, -1.0]])
    >>> descent.direction.round(decimals=6).abs().tolist(), descent.stationary
    ([1.0, 0.0], False)
    """
    check_method(method, tol)
    scaling, read = Scaling(normalize, delta), Gradients(gradients)
    change = None
    if metric is None and component_scale is False:
        family = read.family()
    else:
        rows = read.rows()
        change = Metric(rows, metric, component_scale)
        rows = change.forward(rows)
        family = Family.from_rows(rows, read.rounding_noise())

    if losses is None and scaling.needs_losses:
        raise ValueError(f"normalize={normalize!r} needs the losses: pass losses=, one a task.")
    now = _per_task("losses", losses, family.norms)
    before = _per_task("previous_losses", previous_losses, now)
    scales = scaling.scales([str(task) for task in range(read.count)], family.norms, now, before)
    weights, vanishes, fallback = solve(family, scales, method, tol)

    used = torch.zeros_like(weights) if vanishes else weights
    if change is None:
        pieces = kernels.combine(read.columns, used.tolist())
    else:
        pieces = read.split(change.back(used @ rows))
    return Descent(
        read.like_a_row(pieces), read.export(weights), family.stationarity == 0, fallback
    )


def _per_task(name: str, values: Any, default: Tensor) -> Tensor:
    if values is None:
        return default
    tensor = as_tensor(values).to(default)
    if tensor.shape != default.shape:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}; give one for each of {len(default)} tasks."
        )
    return tensor
