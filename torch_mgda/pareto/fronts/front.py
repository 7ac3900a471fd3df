"""`pareto_front`: many starts, each objective's own minimum, then restarts in the gaps."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ...support.extras import needs_extra
from ..constraints.polytope import Polytope
from ..local.search import Status, choose_method
from ..objectives import Function, Objectives
from .archive import Archive, extent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The other objectives' weights while one is minimised alone. The first settles the variables that
# it does not depend on, and the second goes to the very end.
TIE_BREAKS = (1e-2, 1e-6)
LONE_STARTS = 4
MOST_ROUNDS = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Front:
    """Pareto-stationary points of which none beats another, sorted by the first objective."""

    x: Tensor
    """The points, one in each row."""
    fun: Tensor
    """The objectives' values, in the same rows."""
    nit: Tensor
    """The steps that each of the n first starts took; -1 where one failed or was given up."""

    def plot(self, axes: Any = None) -> "Figure":
        """A scatter plot for two or three objectives; otherwise, parallel coordinates.

        Args:
            axes: the matplotlib axes to draw in; by default, those of a new figure.
        """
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
                names, ((values - values.min(0)) / extent(values)).T, "C0.-", lw=0.5, alpha=0.4
            )
            axes.set(ylabel="from the least value (0) to the greatest (1)")
        return axes.figure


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
        objectives: as in `minimize`.
        constraints: a bounded polytope.
        n: the number of starts, and the most points to return.
        seed: makes the starts repeatable.
        method: as in `minimize`.
        tol: as in `minimize`, but in units of the polytope's size and each objective's slope.
        max_iter: the most steps from each start.
        refine: the least rounds of restarts in the front's gaps. Up to six times as many follow
            while they still close large gaps. With 0, only the n starts are descended.
        jac: as in `minimize`.
        progress: show a bar on runs that take more than two seconds.

    Examples:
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
    archive = Archive(Objectives(objectives, jac, batch=True), constraints, method, starts)
    p = len(archive.slopes)
    with tqdm(
        total=n * (1 + refine), unit="start", delay=2, leave=False, disable=not progress
    ) as bar:
        first = archive.descend(starts, archive.all_objectives, tol, max_iter, bar)
        if not len(archive.x):
            raise RuntimeError("No start converged. Raise max_iter or tol, and check for NaN.")
        if refine and p > 1:  # on a concave front, all those descents may have slid to one end
            alone = archive.one_objective(TIE_BREAKS[0])
            archive.descend(archive.best_starts(LONE_STARTS), alone, tol, min(max_iter, 30), bar)
        ends = archive.x[archive.values.argmin(0)]
        for tie_break in TIE_BREAKS if refine and p > 1 else ():
            ends = archive.descend(ends, archive.one_objective(tie_break), tol, max_iter, bar).x
        # A restart begins near the front, so it gets little more time than most starts took.
        budget = min(max_iter, 5 + int(np.quantile(first.steps, 0.9)))
        for number in range(1, MOST_ROUNDS * refine + 1 if p > 1 else 0):
            before = archive.values
            if len(restarts := archive.gaps(n, rng)):
                archive.descend(restarts, archive.all_objectives, tol, budget, bar)
            if number >= refine and archive.is_filled(n, before):
                break
    converged = first.status <= Status.FLAT
    if (first.status == Status.RUNNING).mean() > 0.5:
        warnings.warn(
            f"Only {converged.sum()} of {n} starts converged. Raise max_iter.", stacklevel=2
        )
    kept = sorted(archive.spread_out(n), key=lambda index: tuple(archive.values[index]))
    arrays = archive.x[kept], archive.values[kept], np.where(converged, first.steps, -1)
    return Front(*map(torch.from_numpy, arrays))
