"""The orthogonal basis of MGDA-III, with everything that RR-8710 prints for it."""

import dataclasses
import math
from typing import Any

import torch

from .. import kernels
from .family import Family
from .gradients import Gradients
from .methods import DEFAULT_TOL, check_method


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """The result of `orthogonalize`, in float64. NumPy gradients give NumPy results."""

    vectors: Any
    """V: the r orthogonal vectors, one a row."""
    order: Any
    """The permutation: `order[k]` is the index of the gradient in place k."""
    rank: int
    """r. The first r gradients in `order` span the same space as V."""
    covered: int
    """mu. `omega` descends the first mu gradients in `order`; the rest were set aside."""
    beta: Any
    """The convex weights of V in `omega`."""
    weights: Any
    """alpha: the weights of the gradients in `omega`, in the caller's order. May be negative."""
    omega: Any
    """omega_1, the min-norm element of V. It is not zero even at a stationary point."""
    a: float | None
    """After an early stop, the least derivative of an unused gradient, in units of |omega|^2."""
    eta: Any
    """(m, r): each gradient's projection, in terms of the first r. Rows follow `order`."""
    dual: Any
    """W, (r, n): it maps a vector to its eta."""
    derivatives: Any
    """Each gradient's inner product with `omega`, following `order`."""
    stationary: bool
    """Whether the whole family is Pareto-stationary."""


def orthogonalize(gradients: Any, *, tol: float = DEFAULT_TOL) -> Basis:
    """The hierarchical Gram-Schmidt process of Désidéri, RR-8710 (2015), Algorithm 1.

    It stops early once every unused gradient has g . omega >= (1 - tol) |omega|^2. For a direction
    that descends all gradients, those set aside too, use `common_descent(method="mgda3")`.

    >>> basis = orthogonalize([[1.0, 0.0], [-1.0, 1.0], [0.0, 9.0]])
    >>> basis.rank, basis.stationary
    (2, False)
    """
    check_method("mgda3", tol)
    read = Gradients(gradients)
    rows = read.rows()
    if not rows.any():
        raise ValueError("Every gradient is zero, so there is no basis: the point is stationary.")
    family = Family.from_rows(rows, read.rounding_noise())
    matrix = family.balanced().matrix()
    order, coordinates, eta, _, summary = kernels.mgda3(matrix, family.factored, tol, family.noise)
    rank, covered, a = int(summary[0]), int(summary[1]), float(summary[2])

    chosen = order[:rank]
    triangle = coordinates[chosen, :rank]  # the chosen gradients are triangle @ vectors
    vectors = torch.linalg.solve_triangular(triangle, rows[chosen], upper=False)
    lengths = Family.from_rows(vectors, family.noise).norms
    beta = (lengths.min() / lengths).square()
    beta /= beta.sum()
    omega = beta @ vectors
    weights = torch.zeros_like(family.norms)
    weights[chosen] = torch.linalg.solve_triangular(triangle.T, beta[:, None], upper=True)[:, 0]
    inverses = vectors / lengths[:, None] / lengths[:, None]
    return Basis(
        vectors=read.export(vectors),
        order=read.export(order),
        rank=rank,
        covered=covered,
        beta=read.export(beta),
        weights=read.export(weights),
        omega=read.export(omega),
        a=None if math.isnan(a) else a,
        eta=read.export(eta[order, :rank]),
        dual=read.export(torch.linalg.solve_triangular(triangle.T, inverses, upper=True)),
        derivatives=read.export(rows[order] @ omega),
        stationary=family.stationarity == 0,
    )
