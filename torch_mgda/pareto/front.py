"""Whole fronts: many starts, each objective's own minimum, then restarts in the gaps."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import moocore
import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor
from tqdm import tqdm

from ..extras import needs_extra
from .arrays import Array
from .objectives import Function, Objectives
from .polytope import Polytope
from .search import Mixer, Search, Status, choose_method

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PATIENCE = 20  # steps, after which a start that the front dominates is given up
DUPLICATE = 1e-6  # as a fraction of the front's extent
# A little of each objective goes into every other. Otherwise the descent would stop wherever one
# of them is at its minimum, however much the others could still gain.
BLEND = 2e-3
# The other objectives' weights while one is minimised alone. The first settles the variables that
# it does not depend on, and the second goes to the very end.
TIE_BREAKS = (1e-2, 1e-6)


@dataclasses.dataclass(frozen=True, eq=False)
class Front:
    """Pareto-stationary points that do not dominate each other, sorted by the first objective."""

    x: Tensor
    fun: Tensor
    nit: Tensor
    """The steps that each of the n first starts took; -1 where one failed or was given up."""

    def plot(self, axes: Any = None) -> "Figure":
        """A scatter plot for two or three objectives; otherwise, parallel coordinates."""
        with needs_extra("pareto"):
            from matplotlib import pyplot
        values = self.fun.numpy()
        names = [f"f{i + 1}" for i in range(values.shape[1])]
        if axes is None:
            axes = pyplot.figure().add_subplot(projection="3d" if len(names) == 3 else None)
        if len(names) in (2, 3):
            axes.scatter(*values.T, s=8)
            axes.set(**{f"{axis}label": name for axis, name in zip("xyz", names)})
        else:
            axes.plot(
                names, ((values - values.min(0)) / _extent(values)).T, "C0.-", lw=0.5, alpha=0.4
            )
            axes.set(ylabel="from the least value (0) to the greatest (1)")
        return axes.figure


def _extent(values: Array) -> Array:
    """No less than rounding, so that noise is not blown up to a front."""
    return np.maximum(np.ptp(values, axis=0), 1e-9 * np.abs(values).max(0) + 1e-300)


def _shortfalls(held: Array, points: Array) -> Array:
    """How badly each held point stands in for each of `points`.

    On a curve, that is their distance. On a surface, only being worse counts: by distance, most
    picks would go to flanks along which nothing is traded.
    """
    if points.shape[1] <= 2:
        return cdist(held, points)
    return np.sqrt(sum((h[:, None] - p).clip(0) ** 2 for h, p in zip(held.T, points.T)))


def _pick(points: Array, held: Array, count: int) -> list[int]:
    """Picks points one by one, each the worst served by those held or picked before."""
    nearest, picked = _shortfalls(held, points).min(0, initial=np.inf), list[int]()
    while len(picked) < count and nearest[index := int(nearest.argmax())] > DUPLICATE:
        picked.append(index)
        nearest = np.minimum(nearest, _shortfalls(points[index : index + 1], points)[0])
    return picked


class _Explorer:
    """Holds the front so far."""

    def __init__(
        self, objectives: Objectives, constraints: Polytope, method: str, starts: Array
    ) -> None:
        self.objectives, self.hull, self.method = objectives, constraints._hull, method
        values = objectives.values(starts[:32])
        self.x, self.values = starts[:0], values[:0]
        self.size = float(np.linalg.norm(np.ptp(starts, axis=0))) or 1.0
        jacobians = objectives.jacobians(starts[:32], values.shape[1]) @ self.hull.basis.T
        slopes = np.ma.masked_equal(np.ma.masked_invalid(np.linalg.norm(jacobians, axis=2)), 0)
        self.slopes = np.ma.filled(np.ma.median(slopes, 0), 1)

    def all_objectives(self, rows: Array, jacobians: Array) -> Array:
        """Makes each gradient as long as the polytope is wide, unless it is about to vanish."""
        lengths = np.maximum(np.linalg.norm(jacobians, axis=2), 1e-2 * self.slopes)
        return (np.eye(len(self.slopes)) + BLEND) * self.size / lengths[:, None]

    def one_objective(self, tie_break: float) -> Mixer:
        """Row i minimises objective i."""
        mixes = (np.eye(len(self.slopes)) + tie_break) * self.size / self.slopes
        return lambda rows, _: mixes[rows, None]

    def descend(self, starts: Array, mixer: Mixer, tol: float, max_iter: int, bar: tqdm) -> Search:
        search, before = Search(self.objectives, self.hull, self.method, starts, mixer), bar.n

        def after_step() -> None:
            running = search.status == Status.RUNNING
            if search.steps.max() >= PATIENCE:
                finished = np.vstack([self.values, search.values[search.status <= Status.FLAT]])
                behind = np.any(np.all(finished <= search.values[running, None], axis=2), axis=1)
                search.status[np.flatnonzero(running)[behind]] = Status.ABANDONED
            bar.update(before + int((~running).sum()) - bar.n)

        search.run(tol * self.size ** (1 if self.method == "rosen" else 2), max_iter, after_step)
        done = search.status <= Status.FLAT
        self.x, self.values = (
            np.vstack([self.x, search.x[done]]),
            np.vstack([self.values, search.values[done]]),
        )
        # A point that is better only by rounding, in one objective, counts as dominated.
        scaled = self.values / self.slopes
        scaled += 1e-9 * scaled.sum(1, keepdims=True)
        if len(scaled):
            kept = moocore.is_nondominated(scaled) if scaled.shape[1] > 1 else scaled.argmin(0)
            self.x, self.values = self.x[kept], self.values[kept]
        return search

    def units(self, values: Array) -> Array:
        return values / _extent(self.values)

    def spread_out(self, count: int) -> list[int]:
        """Distinct points of the front: its ends first, then the rest as evenly as may be."""
        points = self.units(self.values)
        ends = points.argmin(0)
        first = [int(ends[i]) for i in _pick(points[ends], points[:0], count)]
        return first + _pick(points, points[first], count - len(first))

    def gaps(self, count: int, rng: np.random.Generator) -> Array:
        """Starts between points of the front, whose values lie farthest from those it has."""
        points, p = self.units(self.values), self.values.shape[1]
        if p == 2:
            order = points[:, 0].argsort()
            along = np.append(0, np.linalg.norm(np.diff(points[order], axis=0), axis=1).cumsum())
            places = rng.uniform(0, along[-1], 4 * count)
            candidates = np.column_stack([np.interp(places, along, x) for x in self.x[order].T])
        else:
            anchors = np.array(self.spread_out(max(count // 4, 2 * p)))
            near = anchors[cdist(points[anchors], points[anchors]).argsort(1)[:, : 3 * p]]
            groups = near[
                rng.integers(len(near), size=(6 * count, 1)),
                rng.integers(near.shape[1], size=(6 * count, p)),
            ]
            candidates = np.einsum(
                "kp,kpn->kn", rng.dirichlet([0.5] * p, len(groups)), self.x[groups]
            )
        candidates = self.hull.expand(self.hull.reduce(candidates))
        found = self.units(self.objectives.values(candidates))
        finite = np.isfinite(found).all(1)
        found[~finite] = points[0]
        return candidates[_pick(found, points, count)]


def pareto_front(
    objectives: Function,
    constraints: Polytope,
    *,
    n: int = 200,
    seed: int | None = None,
    method: str | None = None,
    tol: float = 1e-8,
    max_iter: int = 200,
    refine: int = 1,
    jac: Function | None = None,
    progress: bool = True,
) -> Front:
    """At most n points along the Pareto front, from n starts spread over the polytope.

    The objectives are evaluated as one batch if `torch.vmap` can run them.

    Args:
        objectives, method, max_iter, jac: as in `minimize`.
        constraints: a bounded polytope.
        tol: as in `minimize`, but in units of the polytope's size and each objective's slope.
        refine: the rounds of restarts in the front's gaps. With 0, only the n starts are descended.
        progress: show a bar on runs that take more than two seconds.

    >>> square = Polytope(lower=[0, 0], upper=1)
    >>> front = pareto_front(lambda x: [x[0], 1 - x[0] ** 2 + x[1]], square, n=9, seed=0)
    >>> front.fun.shape, front.fun[0].round(decimals=3).tolist()
    (torch.Size([9, 2]), [0.0, 1.0])
    """
    if constraints is None:
        raise TypeError(
            "A front needs a region to start from: pass Polytope(lower=..., upper=...)."
        )
    method, rng = choose_method(method, constraints), np.random.default_rng(seed)
    starts = constraints.sample(n, int(rng.integers(2**63))).numpy()
    explorer = _Explorer(Objectives(objectives, jac, batch=True), constraints, method, starts)
    p = len(explorer.slopes)
    with tqdm(
        total=n * (1 + refine), unit="start", delay=2, leave=False, disable=not progress
    ) as bar:
        first = explorer.descend(starts, explorer.all_objectives, tol, max_iter, bar)
        if not len(explorer.x):
            raise RuntimeError("No start converged. Raise max_iter or tol, and check for NaN.")
        ends = explorer.x[explorer.values.argmin(0)]
        for tie_break in TIE_BREAKS if refine and p > 1 else ():
            ends = explorer.descend(ends, explorer.one_objective(tie_break), tol, max_iter, bar).x
        # A restart begins near the front, so it gets little more time than most starts took.
        budget = min(max_iter, 5 + int(np.quantile(first.steps, 0.9)))
        for _ in range(refine if p > 1 else 0):
            if len(restarts := explorer.gaps(n, rng)):
                explorer.descend(restarts, explorer.all_objectives, tol, budget, bar)
    converged = first.status <= Status.FLAT
    if (first.status == Status.RUNNING).mean() > 0.5:
        warnings.warn(
            f"Only {converged.sum()} of {n} starts converged. Raise max_iter.", stacklevel=2
        )
    kept = sorted(explorer.spread_out(n), key=lambda index: tuple(explorer.values[index]))
    arrays = explorer.x[kept], explorer.values[kept], np.where(converged, first.steps, -1)
    return Front(*map(torch.from_numpy, arrays))
