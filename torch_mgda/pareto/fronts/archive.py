"""The front so far: what descents add to it, where its gaps are, and which points to keep."""

import moocore
import numpy as np
from scipy.spatial.distance import cdist
from tqdm import tqdm

from ..arrays import Array
from ..constraints.polyhedron import reach
from ..constraints.polytope import Polytope
from ..local.search import Mixer, Search, Status
from ..objectives import Objectives

PATIENCE = 20  # steps, after which a start that the front dominates is given up
DUPLICATE = 1e-6  # as a fraction of the front's extent
# A little of each objective goes into every other. Otherwise the descent would stop wherever one
# of them is at its minimum, however much the others could still gain.
BLEND = 2e-3
BEHIND = 0.02  # how far a restart may lie behind the front, as a fraction of its extent


def extent(values: Array) -> Array:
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


class Archive:
    """The points found so far that no other point beats in every objective."""

    def __init__(
        self, objectives: Objectives, constraints: Polytope, method: str, starts: Array
    ) -> None:
        self.objectives, self.subspace, self.method = objectives, constraints._hull, method
        values = objectives.values(starts[:32])
        if (defined := np.isfinite(values).all(1)).any():
            objectives.check_gradients(starts[defined.argmax()], starts[:32])
        self.starts = starts
        self.x, self.values = starts[:0], values[:0]
        self.size = float(np.linalg.norm(np.ptp(starts, axis=0))) or 1.0
        jacobians = objectives.jacobians(starts[:32], values.shape[1]) @ self.subspace.basis.T
        slopes = np.ma.masked_equal(np.ma.masked_invalid(np.linalg.norm(jacobians, axis=2)), 0)
        self.slopes = np.ma.filled(np.ma.median(slopes, 0), 1)

    def all_objectives(self, rows: Array, jacobians: Array) -> Array:
        """Makes each gradient as long as the polytope is wide, unless it is about to vanish."""
        lengths = np.maximum(np.linalg.norm(jacobians, axis=2), 1e-2 * self.slopes)
        return (np.eye(len(self.slopes)) + BLEND) * self.size / lengths[:, None]

    def one_objective(self, tie_break: float) -> Mixer:
        """Row i minimises objective i, counted round and round."""
        mixes = (np.eye(len(self.slopes)) + tie_break) * self.size / self.slopes
        return lambda rows, _: mixes[rows % len(mixes), None]

    def best_starts(self, count: int) -> Array:
        """For each objective in turn, `count` times over: the start that is next best in it."""
        values = np.nan_to_num(self.objectives.values(self.starts), nan=np.inf)
        return self.starts[values.argsort(0)[:count].ravel()]

    def descend(self, starts: Array, mixer: Mixer, tol: float, max_iter: int, bar: tqdm) -> Search:
        search, before = Search(self.objectives, self.subspace, self.method, starts, mixer), bar.n

        def after_step() -> None:
            running = search.status == Status.RUNNING
            if search.steps.max() >= PATIENCE:
                finished = np.vstack([self.values, search.values[search.status <= Status.FLAT]])
                behind = np.any(np.all(finished <= search.values[running, None], axis=2), axis=1)
                search.status[np.flatnonzero(running)[behind]] = Status.ABANDONED
            bar.update(before + int((~running).sum()) - bar.n)

        search.run(tol * self.size ** (1 if self.method == "rosen" else 2), max_iter, after_step)
        done = search.status <= Status.FLAT
        self.x = np.vstack([self.x, search.x[done]])
        self.values = np.vstack([self.values, search.values[done]])
        # A point that is better only by rounding, in one objective, counts as dominated.
        scaled = self.values / self.slopes
        scaled += 1e-9 * scaled.sum(1, keepdims=True)
        if len(scaled):
            kept = moocore.is_nondominated(scaled) if scaled.shape[1] > 1 else scaled.argmin(0)
            self.x, self.values = self.x[kept], self.values[kept]
        return search

    def units(self, values: Array) -> Array:
        return values / extent(self.values)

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
        candidates = np.vstack([candidates, self._sideways(len(candidates) // 2, rng)])
        candidates = self.subspace.expand(self.subspace.reduce(candidates))
        found = self.units(self.objectives.values(candidates))
        finite = np.isfinite(found).all(1)
        # A point that the front beats is far from it only by being bad.
        beaten = np.any(np.all(points <= found[:, None] - BEHIND, axis=2), axis=1)
        found[~finite | beaten] = points[0]
        return candidates[_pick(found, points, count)]

    def _sideways(self, count: int, rng: np.random.Generator) -> Array:
        """Points of the front, each moved along one variable or along the way between two others.

        They reach the parts of the front that lie beyond the points found so far.
        """
        y, body = self.subspace.reduce(self.x), self.subspace.body
        if not body.dimension:
            return self.x[:0]
        origins, a, b = y[rng.integers(len(y), size=(3, count))]
        # The variables that differ along the front are the likeliest to lead further along it.
        chances = y.std(0) + 0.02 * self.size / body.dimension
        axes = np.eye(body.dimension)[rng.choice(body.dimension, count, p=chances / chances.sum())]
        ways = np.where(rng.random((count, 1)) < 0.5, axes * rng.choice([-1, 1], (count, 1)), a - b)
        room = reach(body.slack(origins), ways @ body.rows.T)
        lengths = np.where(room < np.inf, room, 0) * rng.uniform(0, 1.1, count).clip(max=1)
        return self.subspace.expand(origins + lengths[:, None] * ways)

    def is_filled(self, count: int, before: Array) -> bool:
        """Whether the points added since the values were `before` have closed no large gap."""
        points, p = self.units(self.values), self.values.shape[1]
        widest = _shortfalls(self.units(before), points).min(0).max()
        return bool(widest <= 3 * count ** (-1 / (p - 1)) / p)
