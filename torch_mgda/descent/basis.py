"""The orthogonal basis of MGDA-III, with everything that RR-8710 prints for it."""

import dataclasses
import math
from typing import Any

import torch

from .. import kernels
from .geometry import Geometry
from .given import GivenGradients
from .methods import DEFAULT_TOL, check_method


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """The result of `orthogonalize`, in float64. NumPy gradients give NumPy results.

    Each field's text begins with its symbol in Désidéri (2015), where that differs from its name.
    """

    vectors: Any
    """V: the r orthogonal vectors, one a row."""
    order: Any
    """The permutation: `order[k]` is the index of the gradient in place k."""
    rank: int
    """r: the number of vectors. The first r gradients in `order` span the same space."""
    covered: int
    """mu: `omega` lowers the first mu losses in `order`; the rest were set aside."""
    beta: Any
    """The convex weights of V in `omega`."""
    weights: Any
    """alpha: the weights of the gradients in `omega`, in the caller's order. May be negative."""
    omega: Any
    """omega_1: the shortest weighted average of V. It is not zero even at a stationary point."""
    a: float | None
    """After an early stop, the least derivative of an unused gradient, in units of |omega|^2."""
    eta: Any
    """A row for each gradient in `order`: its projection, in terms of the first r."""
    dual: Any
    """W: the matrix that maps a vector to its eta."""
    derivatives: Any
    """Each gradient's inner product with `omega`, following `order`."""
    stationary: bool
    """Whether no direction lowers every loss."""


def orthogonalize(gradients: Any, *, tol: float = DEFAULT_TOL) -> Basis:
    """Finds a few orthogonal vectors that stand for all the gradients, as "mgda3" does.

    This is the hierarchical Gram-Schmidt process of Désidéri (2015), Algorithm 1. For a direction
    that lowers every loss, use `common_descent(method="mgda3")`.

    Args:
        gradients: as in `gram`.
        tol: it stops early once every unused gradient g has `g . omega >= (1 - tol) |omega|^2`.

    Examples:
        >>> basis = orthogonalize([[1.0, 0.0], [-1.0, 1.0], [0.0, 9.0]])
        >>> basis.rank, basis.stationary
        (2, False)
    """
    check_method("mgda3", tol)
    read = GivenGradients(gradients)
    rows = read.rows()
    if not rows.any():
        raise ValueError("Every gradient is zero, so there is no basis: the point is stationary.")
    geometry = Geometry.from_rows(rows, read.rounding_noise())
    matrix = geometry.balanced().matrix()
    order, coordinates, eta, _, summary = kernels.mgda3(
        matrix, geometry.factored, tol, geometry.noise
    )
    rank, covered, a = int(summary[0]), int(summary[1]), float(summary[2])

    chosen = order[:rank]
    triangle = coordinates[chosen, :rank]  # the chosen gradients are triangle @ vectors
    vectors = torch.linalg.solve_triangular(triangle, rows[chosen], upper=False)
    lengths = Geometry.from_rows(vectors, geometry.noise).norms
    beta = (lengths.min() / lengths).square()
    beta /= beta.sum()
    omega = beta @ vectors
    weights = torch.zeros_like(geometry.norms)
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
        stationary=geometry.stationarity == 0,
    )
