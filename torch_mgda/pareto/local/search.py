"""Descent with the multi-objective Armijo rule, from one start or from many at once."""

import enum
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..constraints.polyhedron import reach
from ..constraints.polytope import Polytope
from ..constraints.subspace import Subspace
from ..objectives import Objectives
from .directions import CONSTRAINED, UNCONSTRAINED, Directions

ARMIJO = 0.5
HALVINGS = 100
INWARDS = 1e-10
ROUNDING = 64 * np.finfo(np.float64).eps


class Status(enum.IntEnum):
    STATIONARY = 0
    FLAT = 1
    RUNNING = 2
    STUCK = 3
    UNDEFINED = 4
    ABANDONED = 5


Mixer = Callable[[Array, Array], Array]
"""From rows' numbers and Jacobians to (k, q, p) matrices: this step lowers matrix @ objectives."""


class Search:
    """Descends from each row of `starts`.

    Without a mixer, it follows the sources to the letter. With one, the objectives' units are its
    own to choose, and it adapts them so that a unit step is about right: longer directions would
    zigzag between faces.
    """

    def __init__(
        self,
        objectives: Objectives,
        subspace: Subspace,
        method: str,
        starts: Array,
        mixer: Mixer | None = None,
    ) -> None:
        self.objectives, self.subspace, self.method, self.mixer = (
            objectives,
            subspace,
            method,
            mixer,
        )
        self.points = subspace.reduce(starts)
        self.values = objectives.values(subspace.expand(self.points))
        self.steps = np.zeros(len(starts), int)
        self.status = np.where(np.isfinite(self.values).all(1), Status.RUNNING, Status.UNDEFINED)
        self._lengths = np.full(len(starts), 0.5)  # of each row's last step
        self._units = np.ones(len(starts))

    @property
    def x(self) -> Array:
        return self.subspace.expand(self.points)

    def run(
        self, tol: float, max_iter: int, after_step: Callable[[], object] = lambda: None
    ) -> None:
        if self.subspace.body.dimension == 0:
            self.status[self.status == Status.RUNNING] = Status.STATIONARY
        for iteration in range(max_iter + 1):
            rows = np.flatnonzero(self.status == Status.RUNNING)
            if not len(rows):
                return
            rows, mixes, directions = self._directions(rows, tol)
            if len(rows) and iteration < max_iter:
                self._step(rows, mixes, directions)
                after_step()

    def _directions(self, rows: Array, tol: float) -> tuple[Array, Array, Directions]:
        """Ends the rows that are done, and returns the others."""
        x = self.subspace.expand(self.points[rows])
        jacobians = self.objectives.jacobians(x, self.values.shape[1])
        finite: Array = np.all(np.isfinite(jacobians), axis=(1, 2))
        if self.mixer and not finite.all():  # a root has no gradient at its bound, but just inside
            centre = self.subspace.expand(self.subspace.body.ball.centre)
            inside = x[~finite] + INWARDS * (centre - x[~finite])
            jacobians[~finite] = self.objectives.jacobians(inside, self.values.shape[1])
            finite = np.all(np.isfinite(jacobians), axis=(1, 2))
        jacobians = np.where(finite[:, None, None], jacobians, 0)
        mixes = np.eye(jacobians.shape[1])
        if self.mixer:
            mixes = self.mixer(rows, self._unblocked(x, jacobians) @ self.subspace.basis.T)
        jacobians = jacobians @ self.subspace.basis.T
        mixes = mixes * self._units[rows, None, None]
        method = (UNCONSTRAINED | CONSTRAINED)[self.method]
        found = method(mixes @ jacobians, self.points[rows], self.subspace, tol)
        self.status[rows[found.criticality <= tol]] = Status.STATIONARY
        self.status[rows[~finite | ~np.isfinite(found.criticality)]] = Status.UNDEFINED
        going = self.status[rows] == Status.RUNNING
        return rows[going], mixes[going], Directions(*(part[going] for part in found))

    def _unblocked(self, x: Array, jacobians: Array) -> Array:
        """Without the variables that every objective presses against a bound.

        However steep an objective is in those, that says nothing of how it can still change.
        """
        at_lower = (x - self.subspace.lower <= INWARDS) & (jacobians >= 0).all(1)
        at_upper = (self.subspace.upper - x <= INWARDS) & (jacobians <= 0).all(1)
        return np.where((at_lower | at_upper)[:, None], 0, jacobians)

    def _first_lengths(self, rows: Array, vectors: Array) -> Array:
        body = self.subspace.body
        rates = vectors @ body.rows.T
        rates[rates <= 1e-11 * np.linalg.norm(vectors, axis=1, keepdims=True)] = 0  # along a face
        room = reach(body.slack(self.points[rows]), rates)
        if self.method == "ramdani":  # its subproblem has made a unit step feasible
            room = room.clip(1)
        elif self.method == "morovati":
            return room.clip(max=1)
        return np.where(room < np.inf, room, 2 * self._lengths[rows])

    def _step(self, rows: Array, mixes: Array, directions: Directions) -> None:
        """Halves each step until every objective falls enough. A NaN counts as not falling."""
        vectors, decreases = directions.vectors, directions.decreases
        lengths = self._first_lengths(rows, vectors)
        before = mixes @ self.values[rows, :, None]
        # One batch of several trials costs hardly more than a single trial.
        trials = int(np.clip(1000 // len(rows), 4, 25)) if self.objectives.batched else 1
        left = np.arange(len(rows))
        for halvings in range(0, HALVINGS, trials):
            tried = lengths[left, None] * 0.5 ** (halvings + np.arange(trials))
            points = self.points[rows[left], None] + tried[..., None] * vectors[left, None]
            values = self.objectives.values(self.subspace.expand(points).reshape(tried.size, -1))
            values = values.reshape(*tried.shape, -1)
            with np.errstate(invalid="ignore", over="ignore"):
                gains = (before[left] - mixes[left] @ values.swapaxes(1, 2)).min(1)
            good = (gains >= ARMIJO * tried * decreases[left, None]) & np.isfinite(values).all(2)
            done = good.any(1)
            moved, taken = rows[left[done]], (done, good.argmax(1)[done])
            self.points[moved], self.values[moved] = points[taken], values[taken]
            self._lengths[moved] = tried[taken]
            self.steps[moved] += 1
            if self.mixer:
                self._units[moved] = (self._units[moved] * tried[taken]).clip(1e-2, 1)
            left = left[~done]
            if not len(left):
                return
        # Rounding hides the gain if it is that small over the length of the steps that worked.
        expected = decreases[left] * self._lengths[rows[left]]
        flat = expected <= ROUNDING * np.abs(before[left]).max((1, 2))
        self.status[rows[left]] = np.where(flat, Status.FLAT, Status.STUCK)


def choose_method(method: str | None, constraints: Polytope | None) -> str:
    if constraints is not None and not isinstance(constraints, Polytope):
        raise TypeError(f"constraints must be a Polytope, not a {type(constraints).__name__}.")
    methods, where = (UNCONSTRAINED, "Without") if constraints is None else (CONSTRAINED, "With")
    if method is not None and method not in methods:
        raise ValueError(f"{where} constraints, method is one of {tuple(methods)}, not {method!r}.")
    return method or next(iter(methods))
