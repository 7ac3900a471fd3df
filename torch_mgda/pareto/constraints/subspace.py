"""Solves the equations away, which leaves only inequalities, in fewer variables."""

import math

import numpy as np
from scipy.linalg import null_space

from ..arrays import Array
from .polyhedron import Polyhedron, linear_program, reach

TOLERANCE = 1e-9
EMPTY = "The polytope is empty: no point satisfies all its constraints. Check their signs."


class Subspace:
    """The feasible points are `origin + y @ basis`, for y in `body`. The basis is orthonormal."""

    def __init__(self, rows: Array, limits: Array, equal_rows: Array, targets: Array) -> None:
        lengths = np.linalg.norm(equal_rows, axis=1)
        lengths[lengths == 0] = 1
        equal_rows, targets = equal_rows / lengths[:, None], targets / lengths
        n = rows.shape[1]
        self.origin = (
            np.linalg.lstsq(equal_rows, targets, rcond=1e-12)[0] if len(targets) else np.zeros(n)
        )
        self.basis = null_space(equal_rows, 1e-12).T if len(targets) else np.eye(n)
        tolerance = TOLERANCE * (1 + np.abs(self.origin).max())
        reduced, slack = rows @ self.basis.T, limits - rows @ self.origin
        lengths, full_lengths = np.linalg.norm(reduced, axis=1), np.linalg.norm(rows, axis=1)
        self.kept = lengths > 1e-12 * full_lengths
        """Which of the rows constrain anything within the subspace."""
        broken = slack[~self.kept] < -tolerance * full_lengths[~self.kept]
        if broken.any() or (np.abs(equal_rows @ self.origin - targets) > tolerance).any():
            raise ValueError(EMPTY)
        self.row_lengths = lengths[self.kept]
        self.body = Polyhedron(
            reduced[self.kept] / self.row_lengths[:, None], slack[self.kept] / self.row_lengths
        )
        # A bound must hold exactly, or a square root or a logarithm turns rounding into NaN.
        self.lower, self.upper = np.full(n, -np.inf), np.full(n, np.inf)
        for row, limit in zip(rows, limits):
            if np.count_nonzero(row) == 1:
                (i,) = row.nonzero()[0]
                if row[i] > 0:
                    self.upper[i] = min(self.upper[i], limit / row[i])
                else:
                    self.lower[i] = max(self.lower[i], limit / row[i])

    @classmethod
    def of(cls, rows: Array, limits: Array, equal_rows: Array, targets: Array) -> "Subspace":
        """Also finds the inequalities that can only hold as equalities."""
        subspace = cls(rows, limits, equal_rows, targets)
        centre, radius = subspace.body.ball
        tolerance = 1e-12 * np.abs(subspace.origin + centre @ subspace.basis).max()
        if radius == math.inf or radius > tolerance:
            return subspace
        if radius < -max(tolerance, 1e-12):
            raise ValueError(EMPTY)
        # The ball's multipliers weigh just the rows that pinch it: they cancel, and sum to one.
        touching = np.flatnonzero(subspace.body.slack(centre) <= max(tolerance, 1e-12))
        equations = np.vstack([subspace.body.rows[touching].T, np.ones(len(touching))])
        right = np.append(np.zeros(subspace.body.dimension), 1)
        weights = linear_program(
            np.zeros(len(touching)),
            np.vstack([equations, -equations, -np.eye(len(touching))]),
            np.concatenate([right, -right, np.zeros(len(touching))]),
        )
        if weights is None:
            return subspace
        tight = np.flatnonzero(subspace.kept)[touching[weights > 1e-9]]
        return cls.of(
            rows, limits, np.vstack([equal_rows, rows[tight]]), np.append(targets, limits[tight])
        )

    @classmethod
    def everywhere(cls, n: int) -> "Subspace":
        return cls(np.zeros((0, n)), np.zeros(0), np.zeros((0, n)), np.zeros(0))

    def expand(self, y: Array) -> Array:
        return (self.origin + y @ self.basis).clip(self.lower, self.upper)

    def reduce(self, x: Array) -> Array:
        return (x - self.origin) @ self.basis.T

    def around(self, x: Array, count: int = 8) -> Array:
        """Feasible points in several directions from x, no more than about |x| + 1 away."""
        y, body = self.reduce(x), self.body
        if not body.dimension:
            return x[None]
        ways = np.random.default_rng(0).standard_normal((count // 2, body.dimension))
        ways = np.vstack([ways, -ways]) * (1 + np.abs(y).max())
        if math.isfinite(body.ball.radius):  # from a corner, few random directions are feasible
            inside = ways / np.linalg.norm(ways, axis=1, keepdims=True) * body.ball.radius
            ways = np.vstack([ways, body.ball.centre + inside - y])
        return self.expand(y + ways * reach(body.slack(y), ways @ body.rows.T).clip(max=1)[:, None])
