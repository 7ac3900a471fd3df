"""The feasible set, as users give and query it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array, to_array, to_point
from . import sampling
from .subspace import EMPTY, TOLERANCE, Subspace

SAMPLERS = {"spaced": sampling.spaced, "uniform": sampling.uniform, "rays": sampling.rays}


class Polytope:
    """The points x with `A x <= b`, `A_eq x = b_eq` and `lower <= x <= upper`.

    Any of the three may be left out. An empty polytope is an error.

    Args:
        A: a row of coefficients for each inequality.
        b: each inequality's limit.
        A_eq: a row of coefficients for each equation.
        b_eq: each equation's value.
        lower: one number, or one for each variable. None or an infinity means no bound.
        upper: likewise.

    Examples:
        >>> triangle = Polytope([[1, 1]], [1], lower=0)
        >>> round(triangle.volume(), 6), triangle.sample(5, seed=0).shape
        (0.5, torch.Size([5, 2]))
    """

    def __init__(
        self,
        A: Any = None,
        b: Any = None,
        *,
        A_eq: Any = None,
        b_eq: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        systems = [_read_system("A", "b", A, b), _read_system("A_eq", "b_eq", A_eq, b_eq)]
        bounds = [_read_bound(lower, -np.inf), _read_bound(upper, np.inf)]
        sizes = {rows.shape[1] for rows, _ in systems if rows.size}
        sizes |= {bound.size for bound in bounds if bound.ndim}
        if len(sizes) != 1:
            raise ValueError(
                "The columns of A and A_eq and the lengths of the bounds must give one number of "
                f"variables, but they give {sorted(sizes)}."
            )
        n = self.dimension = sizes.pop()
        """The number of variables."""
        (rows, limits), (equal_rows, targets) = ((r.reshape(-1, n), v) for r, v in systems)
        rows = np.vstack([rows, -np.eye(n), np.eye(n)])
        limits = np.concatenate(
            [limits, np.broadcast_to(-bounds[0], n), np.broadcast_to(bounds[1], n)]
        )
        if (limits == -np.inf).any() or np.isinf(targets).any():
            raise ValueError(EMPTY)
        self._hull = Subspace.of(
            rows[limits < np.inf], limits[limits < np.inf], equal_rows, targets
        )

    def contains(self, x: Any, tol: float = TOLERANCE) -> bool:
        """Whether a point satisfies the constraints.

        Args:
            x: the point.
            tol: it may lie outside by about `tol * (1 + |x|)`.
        """
        point, subspace = to_point("x", x), self._hull
        if len(point) != self.dimension:
            raise ValueError(
                f"The point has {len(point)} variables, the polytope {self.dimension}."
            )
        y, margin = subspace.reduce(point), tol * (1 + np.abs(point).max())
        return bool(
            np.abs(subspace.expand(y) - point).max() <= margin
            and (subspace.body.slack(y) >= -margin).all()
        )

    def chebyshev_center(self) -> tuple[Tensor, float]:
        """The centre and radius of the largest ball inside, within the space that it spans."""
        if self._hull.body.dimension == 0:
            return torch.from_numpy(self._hull.expand(np.zeros(0))), 0.0
        centre, radius = self._hull.body.ball
        if radius == math.inf:
            raise ValueError("The polytope is unbounded, and holds balls of any size. Bound it.")
        return torch.from_numpy(self._hull.expand(centre)), radius

    def bounding_box(self) -> tuple[Tensor, Tensor]:
        """Each variable's least and greatest value; infinite where it has none."""
        subspace, ends = self._hull, []
        for direction in np.vstack([subspace.basis.T, -subspace.basis.T]):
            least = subspace.body.extremes(direction[None]) if direction.any() else np.zeros(1)
            ends.append(-np.inf if least is None else least[0])
        low, high = np.reshape(ends, (2, -1))
        return torch.from_numpy(subspace.origin + low), torch.from_numpy(subspace.origin - high)

    def volume(self, *, seed: int | None = 0) -> float:
        """Within the space that it spans. Exact up to 5 dimensions; above, good to about 20%.

        Args:
            seed: makes the estimate repeatable.
        """
        body, rng = self._hull.body, np.random.default_rng(seed)
        return math.exp(body.log_volume(4000, 8, rng)) if body.dimension else 0.0

    def sample(self, n: int, seed: int | None = None, *, method: str = "spaced") -> Tensor:
        """Random points inside, one in each row. The polytope must be bounded.

        Args:
            n: how many.
            seed: makes them repeatable.
            method: "uniform" (a random walk, Hit-and-Run), "spaced" (the same, with the points kept
                apart), or "rays" (even steps along random rays from the centre).
        """
        if method not in SAMPLERS:
            raise ValueError(f"Unknown method {method!r}. Use one of {tuple(SAMPLERS)}.")
        if n < 1:
            raise ValueError(f"n must be at least 1, not {n}.")
        body = self._hull.body
        if body.dimension == 0:
            return torch.from_numpy(self._hull.expand(np.zeros((n, 0))))
        _ = body.box  # raises if there is none
        return torch.from_numpy(
            self._hull.expand(SAMPLERS[method](body, n, np.random.default_rng(seed)))
        )


def _read_system(left: str, right: str, rows: Any, values: Any) -> tuple[Array, Array]:
    if (rows is None) != (values is None):
        raise ValueError(f"Pass both {left} and {right}, or neither.")
    if rows is None:
        return np.zeros((0, 0)), np.zeros(0)
    rows, values = to_array(rows), np.atleast_1d(to_array(values))
    if (rows.size or values.size) and (rows.ndim != 2 or values.shape != rows.shape[:1]):
        raise ValueError(
            f"{left} has shape {rows.shape} and {right} {values.shape}. Use (m, n) and (m,)."
        )
    if not np.isfinite(rows).all() or np.isnan(values).any():
        raise ValueError(f"{left} must be finite, and {right} free of NaN.")
    return rows, values


def _read_bound(bound: Any, missing: float) -> Array:
    if isinstance(bound, list | tuple):
        bound = [missing if value is None else value for value in bound]
    values = to_array(missing if bound is None else bound)
    if values.ndim > 1 or np.isnan(values).any():
        raise ValueError("lower and upper must each be one number or one a variable, without NaN.")
    return values
