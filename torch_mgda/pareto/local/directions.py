"""Each method's way downhill, for a batch of points in the subspace's coordinates."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import daqp
import numpy as np
import torch

from ... import kernels
from ...descent.geometry import Geometry
from ...descent.methods import DEFAULT_TOL, solve
from ..arrays import Array
from ..constraints.subspace import Subspace

ACTIVE = 1e-9  # the slack, relative to 1 + |y|, within which a constraint counts as active


class Directions(NamedTuple):
    vectors: Array
    """(k, n), downhill."""
    decreases: Array
    """(k,): -phi, what a unit step would gain if each objective had unit curvature."""
    criticality: Array
    """(k,): what `tol` bounds."""


def least_norm(rows: Array) -> tuple[Array, Array]:
    """The convex weights of the min-norm element, and that element."""
    weights = kernels.min_norm(torch.from_numpy(np.ascontiguousarray(rows)), factored=True).numpy()
    return weights, weights @ rows


def _is_active(subspace: Subspace, points: Array) -> Array:
    return subspace.body.slack(points) <= ACTIVE * (1 + np.abs(points).max(1, keepdims=True))


def mgda(
    method: str, jacobians: Array, points: Array, subspace: Subspace, tol: float
) -> Directions:
    """Without constraints. The min-norm element decides when to stop, whatever the method."""
    vectors, norms = [], []
    for rows in jacobians:
        omega = least_norm(rows)[1]
        norms.append(np.linalg.norm(omega))
        if method != "min_norm" and norms[-1] > tol:
            geometry = Geometry.from_rows(
                torch.from_numpy(rows), kernels.rounding_noise(torch.float64)
            )
            weights = solve(geometry, torch.ones_like(geometry.norms), method, DEFAULT_TOL).weights
            other = weights.numpy() @ rows
            # Their direction can shrink to nothing far from stationarity, and so jam the descent.
            omega = other if np.linalg.norm(other) >= 0.1 * norms[-1] else omega
        vectors.append(-omega)
    return Directions(np.array(vectors), np.square(vectors).sum(1) / 2, np.array(norms))


def _steepest_feasible(jacobians: Array, rows: Array, slacks: Array) -> Array:
    """Subproblem 4.21: minimise z + |d|^2 / 2, with J d <= z and rows d <= slack."""
    k, p, n = jacobians.shape
    units = np.linalg.norm(jacobians, axis=2).min(1)  # no direction is longer
    vectors, solvable = np.zeros((k, n)), np.flatnonzero(units)
    units[units == 0] = 1
    constraints = np.zeros((k, p + len(rows), n + 1))
    constraints[:, :p, :n], constraints[:, :p, n] = jacobians / units[:, None, None], -1
    constraints[:, :p] /= np.linalg.norm(constraints[:, :p], axis=2, keepdims=True)
    constraints[:, p:, :n] = rows
    limits = np.hstack([np.zeros((k, p)), slacks.clip(0) / units[:, None]])
    hessian, costs = np.diag([1.0] * n + [0.0]), np.eye(n + 1)[n]
    for i in solvable:
        for tolerance in (1e-13, 1e-10, 1e-7):
            solution, _, status, _ = daqp.solve(
                hessian, costs, constraints[i], limits[i], primal_tol=tolerance
            )
            if status > 0:
                break
        vectors[i] = solution[:n] if status > 0 else np.nan
    return vectors * units[:, None]


def ramdani(jacobians: Array, points: Array, subspace: Subspace, tol: float) -> Directions:
    vectors = _steepest_feasible(jacobians, subspace.body.rows, subspace.body.slack(points))
    decreases = -np.einsum("kpn,kn->kp", jacobians, vectors).max(1) - np.square(vectors).sum(1) / 2
    return Directions(vectors, decreases, decreases)


def morovati(jacobians: Array, points: Array, subspace: Subspace, tol: float) -> Directions:
    """Subproblem 4.18 is MGDA with the active constraints as further objectives."""
    rows = subspace.body.rows * subspace.row_lengths[:, None]
    families = (
        np.vstack([j, rows[active]]) for j, active in zip(jacobians, _is_active(subspace, points))
    )
    vectors = -np.array([least_norm(family)[1] for family in families])
    decreases = np.square(vectors).sum(1) / 2
    return Directions(vectors, decreases, decreases)


def rosen(jacobians: Array, points: Array, subspace: Subspace, tol: float) -> Directions:
    problems = zip(jacobians, _is_active(subspace, points))
    vectors = np.array([_projected(j, subspace.body.rows[active], tol) for j, active in problems])
    return Directions(vectors, np.square(vectors).sum(1) / 2, np.linalg.norm(vectors, axis=1))


def _projected(jacobian: Array, active: Array, tol: float) -> Array:
    held = active
    while True:
        inverse = np.linalg.pinv(held, 1e-10)
        weights, omega = least_norm(jacobian - jacobian @ inverse @ held)
        # Projected again, as a short result inherits a long one's rounding.
        omega = omega - omega @ inverse @ held
        if np.linalg.norm(omega) > tol:
            break
        multipliers = -(weights @ jacobian) @ inverse
        if (multipliers >= 0).all():
            return -omega
        held = np.delete(held, multipliers.argmin(), 0)
    if (active @ omega >= -1e-12 * np.linalg.norm(omega)).all():
        return -omega
    # At a degenerate point the multipliers are not unique, and dropping one row may be no way out.
    return _steepest_feasible(jacobian[None], active, np.zeros((1, len(active))))[0]


Method = Callable[[Array, Array, Subspace, float], Directions]

UNCONSTRAINED: dict[str, Method] = {
    m: functools.partial(mgda, m) for m in ("min_norm", "mgda2", "mgda3")
}
CONSTRAINED: dict[str, Method] = {"ramdani": ramdani, "morovati": morovati, "rosen": rosen}
