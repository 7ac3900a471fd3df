"""`minimize`: from one start to one Pareto-stationary point."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..arrays import to_point
from ..constraints.polytope import Polytope
from ..constraints.subspace import Subspace
from ..objectives import Function, Objectives
from .search import Search, Status, choose_method

MESSAGES = {
    Status.STATIONARY: "The point is Pareto-stationary.",
    Status.FLAT: "The point is Pareto-stationary to within the rounding of the objectives.",
    Status.RUNNING: "max_iter was reached; the last point is the best. Raise max_iter, or tol.",
    Status.STUCK: "No step lowers every objective. Check that they are smooth, and jac if given.",
    Status.UNDEFINED: "No direction was found: a gradient is not finite, or is badly scaled.",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The result of `minimize`."""

    x: Tensor
    """The last point."""
    fun: Tensor
    """The objectives' values there."""
    nit: int
    """The steps taken."""
    success: bool
    """Whether that point is Pareto-stationary."""
    message: str
    """Why the descent ended."""


def minimize(
    objectives: Function,
    x0: Any,
    *,
    constraints: Polytope | None = None,
    method: str | None = None,
    tol: float = 1e-6,
    max_iter: int = 500,
    jac: Function | None = None,
    callback: Callable[[Tensor], object] | None = None,
) -> Result:
    """Descends from `x0` to a Pareto-stationary point. Each step lowers every objective.

    Args:
        objectives: from a 1-D float64 tensor to a 1-D tensor (or a list) of values.
        x0: the start, which must be feasible.
        constraints: every point at which the objectives are evaluated satisfies them.
        method: without constraints, "min_norm" (the default), "mgda2" or "mgda3"; with them,
            "ramdani" (the default), "morovati" or "rosen".
        tol: the descent ends when the direction's length is below this or, for "ramdani" and
            "morovati", about half its square.
        max_iter: the most steps to take.
        jac: from x to a matrix with each objective's gradient as a row, for objectives that
            autograd cannot differentiate.
        callback: gets each new iterate.

    Examples:
        >>> result = minimize(lambda x: [(x - 1) @ (x - 1), (x + 1) @ (x + 1)], [2.0, -1.0])
        >>> result.success, result.x.round(decimals=4).tolist()
        (True, [0.5, 0.5])
    """
    method, start = choose_method(method, constraints), to_point("x0", x0)
    if not (tol >= 0 and max_iter >= 0):
        raise ValueError(f"tol and max_iter must not be negative, but are {tol} and {max_iter}.")
    if constraints is not None and not constraints.contains(start, 1e-7):  # float32's rounding
        raise ValueError("x0 is infeasible. Start from constraints.chebyshev_center()[0], say.")
    subspace = Subspace.everywhere(len(start)) if constraints is None else constraints._hull
    search = Search(Objectives(objectives, jac), subspace, method, start[None])
    if search.status[0] == Status.UNDEFINED:
        raise ValueError(f"The objectives are not finite at x0: {search.values[0].tolist()}.")

    search.objectives.check_gradients(search.x[0], subspace.around(search.x[0]))

    def after_step() -> None:
        if callback and search.status[0] == Status.RUNNING:
            callback(torch.from_numpy(search.x[0]))

    search.run(tol, max_iter, after_step)
    status = Status(search.status[0])
    x, fun = torch.from_numpy(search.x[0]), torch.from_numpy(search.values[0])
    return Result(x, fun, int(search.steps[0]), status <= Status.FLAT, MESSAGES[status])
