"""Evaluates the user's objectives and their derivatives, as one batch if they allow it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support import internals
from .arrays import Array, to_array, to_point

Function = Callable[[Any], Any]


def as_vector(values: Any) -> Tensor:
    """The objectives' result, with its graph."""
    if isinstance(values, list | tuple):
        values = torch.stack([torch.as_tensor(v, dtype=torch.float64) for v in values])
    vector = torch.atleast_1d(torch.as_tensor(values, dtype=torch.float64))
    if vector.ndim != 1 or not len(vector):
        raise ValueError(f"objectives must return a 1-D tensor, not shape {tuple(vector.shape)}.")
    return vector


class Objectives:
    def __init__(
        self, function: Function, jac: Function | None = None, batch: bool = False
    ) -> None:
        self.function, self.jac = function, jac
        self.batched = batch and jac is None
        """Whether `vmap` runs the function, as far as is known."""
        self.takes_arrays = False

    def at(self, x: Tensor) -> Tensor:
        return as_vector(self.function(x.numpy() if self.takes_arrays else x))

    def _one(self, x: Tensor) -> Tensor:
        """Like `at`, but it finds out if a failure comes of the objectives being in NumPy."""
        try:
            return self.at(x)
        except (AttributeError, RuntimeError, TypeError) as error:
            try:
                values = as_vector(self.function(x.detach().numpy()))
            except Exception:
                raise error from None
            if self.jac is None:
                raise ValueError(
                    "The objectives use NumPy, which autograd cannot differentiate. Pass jac=, or "
                    "compute them with torch operations."
                ) from error
            self.takes_arrays = True
            return values

    def _rows(self, points: Tensor) -> Tensor:
        if self.batched:
            try:
                return torch.vmap(self.at)(points)
            except Exception:  # branches on values, say; a real fault will recur below
                self.batched = False
        return torch.stack([self._one(point) for point in points])

    @torch.no_grad()
    def values(self, points: Array) -> Array:
        """(k, n) to (k, p)."""
        return to_array(self._rows(torch.from_numpy(points.copy())))

    @torch.enable_grad()
    def jacobians(self, points: Array, count: int) -> Array:
        """(k, n) to (k, p, n), where p is `count`."""
        x = torch.from_numpy(points.copy())
        if self.jac is not None:
            rows = x.numpy() if self.takes_arrays else x
            jacobians = np.stack([np.atleast_2d(to_array(self.jac(point))) for point in rows])
            if jacobians.shape[1:] != (count, x.shape[1]):
                raise ValueError(
                    f"jac returned shape {jacobians.shape[1:]}. It must be {(count, x.shape[1])}: "
                    "a row for each objective."
                )
            return jacobians
        values = self._rows(x.requires_grad_())
        if not values.requires_grad:
            raise ValueError(
                "Autograd cannot differentiate the objectives. Compute them with torch operations "
                "(join them with torch.stack, not torch.tensor), or pass jac=."
            )
        gradients = [
            torch.autograd.grad(total, x, retain_graph=True, materialize_grads=True)[0]
            for total in values.sum(0)
        ]
        return torch.stack(gradients, 1).numpy()

    def check_gradients(self, start: Array, others: Array) -> None:
        """Refuses an objective that autograd sees as a constant: all points would seem stationary.

        `others` are feasible points in several directions from `start`.
        """
        values = self.values(start[None])[0]
        flat = ~self.jacobians(start[None], len(values))[0].any(1)
        if not flat.any():
            return
        # At a true minimum or saddle, any fall goes as the square of the distance, or slower.
        far, near = (values - self.values(start + t * (others - start)) for t in (1e-4, 1e-5))
        falls = (near > 1e-12 * np.abs(values)) & (np.abs(far - 10 * near) < near)
        if lacking := np.flatnonzero(flat & (falls.any(0) | self._constants(start))).tolist():
            raise ValueError(
                f"The objectives {lacking} have no gradient. Compute them with torch operations, "
                "without detach(), item() or NumPy, or pass a jac= that has their gradients."
            )

    @torch.enable_grad()
    def _constants(self, point: Array) -> Array:
        """Which objectives are not attached to the graph at all, where that can be seen."""
        if self.jac is None:
            node = self.at(torch.from_numpy(point.copy()).requires_grad_()).grad_fn
            if node is not None and internals.kind(node) == internals.STACK:
                return np.array([part is None for part, _ in node.next_functions])
        return np.array(False)

    def hessians(self, point: Array) -> Array:
        """(n,) to (p, n, n)."""

        def jacobian(x: Tensor) -> Any:
            return torch.autograd.functional.jacobian(self.at, x, create_graph=True)

        return to_array(torch.autograd.functional.jacobian(jacobian, torch.from_numpy(point)))


def reformulate(
    objectives: Function, x0: Any, radius: float, *, gamma: float = 1.0, penalty: float = 1.0
) -> Callable[[Tensor], Tensor]:
    """Positive objectives of one scale, with the same minima near `x0`.

    Each objective J becomes `exp(gamma (J - J(x0)) / (radius |grad J(x0)|))`, which is 1 at `x0`
    (Désidéri 2009, section 3.1).

    Args:
        objectives: as in `minimize`.
        x0: the point at which the scales are matched.
        radius: how far from `x0` the minima are kept.
        gamma: each gradient at `x0` gets the length `gamma / radius`.
        penalty: the weight of a wall beyond `radius`: `s exp(-1 / s^2)`, with
            `s = |x - x0|^2 / radius^2 - 1`.

    Examples:
        >>> even = reformulate(lambda x: torch.stack([x[0], 1e6 * x[1]]), [0, 0], radius=1)
        >>> even(torch.tensor([-0.5, -0.5], dtype=torch.float64)).round(decimals=3).tolist()
        [0.607, 0.607]
    """
    if not (radius > 0 and gamma > 0 and penalty >= 0):
        raise ValueError("radius and gamma must be positive, and penalty not negative.")
    original, centre = Objectives(objectives), to_point("x0", x0)
    start = original.values(centre[None])[0]
    slopes = np.linalg.norm(original.jacobians(centre[None], len(start))[0], axis=1)
    if not (np.isfinite(start + slopes).all() and slopes.all()):
        raise ValueError(
            "At x0, each objective needs a finite value and a finite, nonzero gradient."
        )
    origin, offsets, rates = map(torch.from_numpy, (centre, start, gamma / (radius * slopes)))

    def reformulated(x: Tensor) -> Tensor:
        # Below 0.03, the wall is zero in float64 anyway; the clamp keeps its gradient finite.
        beyond = ((x - origin).square().sum() / radius**2 - 1).clamp(min=0.03)
        wall = beyond * torch.exp(-1 / beyond**2)
        return torch.exp(rates * (original.at(x) - offsets)) + penalty * wall

    return reformulated
