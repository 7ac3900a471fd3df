"""A solid body, `rows @ y <= limits`, with no equations: its linear programs and its volume."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp
from scipy.spatial import ConvexHull, HalfspaceIntersection

from ..arrays import Array

EXACT_VOLUME_DIMENSIONS = 5


def linear_program(costs: Array, rows: object, limits: Array) -> Array | None:
    """Minimises over free variables with HiGHS. None if there is no finite optimum."""
    constraints = [LinearConstraint(rows, ub=limits)] if len(limits) else []
    result = milp(
        costs, constraints=constraints, bounds=(-np.inf, np.inf)
    )  # less set-up than linprog
    return result.x if result.success else None


def reach(slack: Array, rates: Array) -> Array:
    """How far one can go before some slack, shrinking at these rates, is used up."""
    steps = np.divide(slack.clip(0), rates, out=np.full(rates.shape, np.inf), where=rates > 0)
    return steps.min(-1, initial=np.inf)


class Ball(NamedTuple):
    centre: Array
    radius: float


class Polyhedron:
    """The rows have unit length."""

    def __init__(self, rows: Array, limits: Array) -> None:
        self.rows, self.limits, self.dimension = rows, limits, rows.shape[1]

    def slack(self, points: Array) -> Array:
        return self.limits - points @ self.rows.T

    @functools.cached_property
    def ball(self) -> Ball:
        """The largest inside. Its radius is negative if the body is empty, and may be infinite."""
        costs = np.append(np.zeros(self.dimension), -1)
        rows = np.column_stack([self.rows, np.ones(len(self.rows))])
        solution = linear_program(costs, rows, self.limits)
        if solution is None:
            return Ball(np.full(self.dimension, np.nan), math.inf)
        return Ball(solution[:-1], float(self.slack(solution[:-1]).min()))

    def extremes(self, directions: Array) -> Array | None:
        """The least value along each direction, from one program. None if any is unbounded."""
        count = len(directions)
        rows = sparse.kron(sparse.eye(count), self.rows, format="csc")
        points = linear_program(directions.ravel(), rows, np.tile(self.limits, count))
        return None if points is None else (points.reshape(directions.shape) * directions).sum(1)

    @functools.cached_property
    def box(self) -> tuple[Array, Array]:
        least = self.extremes(np.vstack([np.eye(self.dimension), -np.eye(self.dimension)]))
        if least is None:
            raise ValueError("The polytope is unbounded. Give it lower and upper bounds.")
        return least[: self.dimension], -least[self.dimension :]

    def walk(self, points: Array, sweeps: int, rng: np.random.Generator) -> Array:
        """Hit-and-Run (Smith, 1984), one chain a point, along each axis in turn.

        The axes are fitted to the chains' own cloud, so long bodies mix as fast as round ones.
        Random directions would need many times more steps to leave a corner.
        """
        for _ in range(sweeps):
            axes = np.linalg.qr(points - points.mean(0), mode="r")
            slack, moves = np.ascontiguousarray(self.slack(points).T), []
            for rates in axes @ self.rows.T:
                ahead, behind = rates > 0, rates < 0
                high = (slack[ahead] / rates[ahead, None]).min(0)
                low = (slack[behind] / rates[behind, None]).max(0)
                moves.append(low + (high - low) * rng.random(len(points)))
                slack -= rates[:, None] * moves[-1]
                slack.clip(0, out=slack)
            points = points + np.transpose(moves) @ axes
        return points

    def log_volume(self, particles: int, sweeps: int, rng: np.random.Generator) -> float:
        low, high = self.box
        if self.dimension == 1:
            return math.log(high[0] - low[0])
        if self.dimension <= EXACT_VOLUME_DIMENSIONS:
            # As fractions of the box, the body is round enough for Qhull.
            halfspaces = np.column_stack([self.rows * (high - low), -self.slack(self.ball.centre)])
            corners = HalfspaceIntersection(halfspaces, np.zeros(self.dimension)).intersections
            return math.log(ConvexHull(corners).volume) + float(np.log(high - low).sum())
        # Few points of the box may hit the body. So the constraints close in by stages, each of
        # which keeps a third of the points, and the fractions kept multiply.
        total = float(np.log(high - low).sum())
        points = rng.uniform(low, high, (particles, self.dimension))
        rows = np.vstack([self.rows, np.eye(self.dimension), -np.eye(self.dimension)])
        while True:
            excess = -self.slack(points).min(1)
            level = max(float(np.quantile(excess, 1 / 3)), 0.0)
            total += math.log((excess <= level).mean())
            if level == 0:
                return total
            stage = Polyhedron(rows, np.concatenate([self.limits + level, high, -low]))
            survivors = np.resize(points[excess <= level], points.shape)
            points = stage.walk(survivors, sweeps, rng)
