"""The public functions on gradients that the caller already has."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from .geometry import Geometry
from .given import GivenGradients, as_tensor
from .methods import DEFAULT_TOL, Method, check_method, solve
from .metric import Metric
from .normalize import DEFAULT_DELTA, Normalize, Normalizer


def gram(gradients: Any) -> Tensor:
    """The Gram matrix: the inner product of each pair of gradients, in float64.

    Args:
        gradients: a tensor or array with a row for each task, or one sequence of tensors for each
            task, in which None stands for zeros. The tensors are not copied or joined.

    Examples:
        >>> gram([[1.0, 0.0], [1.0, 2.0]]).tolist()
        [[1.0, 1.0], [1.0, 5.0]]
    """
    read = GivenGradients(gradients)
    return kernels.gram(read.columns, read.count)


def min_norm(gram: Any) -> Tensor:
    """The weights of the shortest weighted average of the gradients.

    They are float64, not negative, and add up to 1. The solver is exact (Wolfe 1976).

    Args:
        gram: the gradients' inner products, as the function `gram` gives them.

    Examples:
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
    """Some weighted average of the gradients is zero, to within rounding."""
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
    """A direction against which a small step lowers every loss, if there is one.

    For the direction w and each scaled gradient g, `g . w >= (1 - tol) |w|^2 > 0`.

    Args:
        gradients: as in `gram`.
        method: as in `MGDAOptimizer`.
        normalize: as in `MGDAOptimizer`.
        losses: one for each task, for the values of `normalize` that use them.
        previous_losses: those of the iteration before, for `normalize="decrease"`.
        metric: the inner product by which lengths are measured (A_n in Désidéri 2015), as a
            positive number for each component, or as a positive definite matrix.
        component_scale: a positive number that divides each component first (S in that paper), or
            True for each component's largest magnitude. With this or `metric`, the direction is
            `S^-1 A_n S^-1 (weights @ gradients)`.
        tol: as in `MGDAOptimizer`.
        delta: as in `MGDAOptimizer`.

    Examples:
        >>> descent = common_descent([[1.0, 1.0], [1.0, -1.0]])
        >>> descent.direction.round(decimals=6).abs().tolist(), descent.stationary
        ([1.0, 0.0], False)
    """
    check_method(method, tol)
    normalizer, read = Normalizer(normalize, delta), GivenGradients(gradients)
    if normalizer.name == "relative":
        raise ValueError("normalize='relative' needs an optimizer's history. Use 'tempered'.")
    change = None
    if metric is None and component_scale is False:
        geometry = read.geometry()
    else:
        rows = read.rows()
        change = Metric(rows, metric, component_scale)
        rows = change.forward(rows)
        geometry = Geometry.from_rows(rows, read.rounding_noise())

    if losses is None and normalizer.needs_losses:
        raise ValueError(f"normalize={normalize!r} needs the losses: pass losses=, one a task.")
    now = _per_task("losses", losses, geometry.norms)
    before = _per_task("previous_losses", previous_losses, now)
    scales = normalizer.scales(
        [str(task) for task in range(read.count)], geometry.norms, now, before
    )
    weights, vanishes, fallback, _ = solve(geometry, scales, method, tol)

    used = torch.zeros_like(weights) if vanishes else weights
    if change is None:
        pieces = kernels.weighted_sums(read.columns, used.tolist())
    else:
        pieces = read.split(change.back(used @ rows))
    return Descent(
        read.like_a_row(pieces), read.export(weights), geometry.stationarity == 0, fallback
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
