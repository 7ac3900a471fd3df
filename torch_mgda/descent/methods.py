"""The methods: each finds weights whose combination of the gradients lowers every loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import kernels
from .geometry import Geometry

Method = str | Callable[[Tensor], Any]

METHODS = ("min_norm", "mgda2", "mgda3", "sum")
DEFAULT_TOL = 1e-6
# A direct method's result is used only if it stands this far above the rounding noise.
MARGIN = 100


class Solution(NamedTuple):
    weights: Tensor
    """Of the unscaled gradients."""
    vanishes: bool = False
    """The combination is zero but for rounding."""
    fallback: bool = False
    """The exact solver stood in for MGDA-II or MGDA-III."""
    basis: tuple[int, ...] | None = None
    """Under MGDA-III, the tasks that make up its basis, in the order in which it chose them."""


def check_method(method: Method, tol: float) -> None:
    if isinstance(method, type):
        raise TypeError(f"method is a class; pass an instance, {method.__name__}().")
    if not callable(method) and method not in METHODS:
        raise ValueError(
            f"Unknown method {method!r}. Use one of {METHODS}, or a callable from the Gram matrix "
            "to weights."
        )
    if not 0 <= tol < 1:
        raise ValueError(f"tol must be at least 0 and below 1, not {tol}.")


def solve(geometry: Geometry, scales: Tensor, method: Method, tol: float) -> Solution:
    """Applies `method` to the gradients divided by `scales`."""
    if method == "sum":
        return Solution(torch.ones_like(scales))
    scaled = geometry.divided(scales)
    if callable(method):
        weights = _call(method, scaled.gram())
        noise = geometry.noise**0.5 * float(weights.abs() @ scaled.norms)
        return Solution(weights / scales, vanishes=scaled.length(weights) <= noise)
    # Stationarity does not depend on the scales or the method, so one test decides for them all.
    if geometry.stationarity == 0:
        return Solution(_cancelling_weights(geometry, scaled) / scales, vanishes=True)
    basis = None
    if method != "min_norm":
        balanced = scaled.balanced()
        direct, basis = (_mgda2(balanced), None) if method == "mgda2" else _mgda3(balanced, tol)
        if direct is not None and _descends_all(balanced, direct, tol):
            return Solution(direct / scales, basis=basis)
    all_unit = bool((scaled.norms == 1).all())
    weights = geometry.unit_weights if all_unit else _safe_min_norm_weights(scaled.balanced())
    return Solution(weights / scales, fallback=method != "min_norm", basis=basis)


def scales_for_sum(geometry: Geometry, terms: Tensor, least_share: float) -> Tensor:
    """Scales under which `solve` aims for the sum of the unit gradients, each times its term.

    Each loss is asked to fall as fast as under that sum, so without a conflict the solver returns
    it. A task that it would hold back, or raise, is asked for a share of what its own term gives.
    """
    rates = geometry.against_units(terms).maximum(least_share * terms)
    return (geometry.norms * rates).masked_fill(geometry.norms == 0, 1)


def min_norm_weights(geometry: Geometry) -> Tensor:
    return kernels.min_norm(geometry.balanced().matrix(), geometry.factored)


def _safe_min_norm_weights(geometry: Geometry) -> Tensor:
    """A gradient can be so long that rounding outweighs |w|^2 in its derivative, and flips it.

    Shortening it gives it a margin, and moves w by no more than that rounding.
    """
    weights = min_norm_weights(geometry)
    size = float(weights @ geometry.norms)
    longest = size * max((geometry.length(weights) / size) ** 2 / geometry.noise, 1.0)
    if geometry.norms.max() <= longest:
        return weights
    excess = (geometry.norms / longest).clamp(min=1)
    return min_norm_weights(geometry.divided(excess)) / excess


def _cancelling_weights(geometry: Geometry, scaled: Geometry) -> Tensor:
    weights = geometry.unit_weights / scaled.norms.masked_fill(scaled.norms == 0, 1)
    return weights / weights.sum()


def _mgda2(geometry: Geometry) -> Tensor | None:
    """The combination, with weights that sum to one, whose derivatives are all equal.

    This is what the Gram-Schmidt process of RR-7922 arrives at, in any order. Solving for it
    directly avoids the division by zero in that report's equation (10).
    """
    if geometry.factored:  # more gradients than dimensions
        return None
    values, vectors = torch.linalg.eigh(geometry.unit)
    if values[0] <= max(MARGIN * geometry.noise, 1e-10):
        return None
    weights = vectors @ (geometry.norms.reciprocal() @ vectors / values) / geometry.norms
    return weights / weights.sum()


def _mgda3(geometry: Geometry, tol: float) -> tuple[Tensor, tuple[int, ...]]:
    """The weights, and the basis."""
    found = kernels.mgda3(geometry.matrix(), geometry.factored, tol, geometry.noise)
    order, _, _, weights, summary = found
    return weights, tuple(order[: int(summary[0])].tolist())


def _descends_all(geometry: Geometry, weights: Tensor, tol: float) -> bool:
    coefficients = weights * geometry.norms
    products = geometry.against_units(coefficients)
    square = coefficients @ products
    above_noise = square > MARGIN * geometry.noise * coefficients.abs().sum() ** 2
    return bool(above_noise & ((geometry.norms * products).min() >= (1 - tol - 1e-9) * square))


def is_torchjd(method: object, base: str) -> bool:
    """Whether it derives from TorchJD's class of that name. TorchJD need not be installed."""
    bases = type(method).__mro__
    return any(b.__name__ == base and b.__module__.startswith("torchjd.") for b in bases)


def _call(method: Callable[[Tensor], Any], gram: Tensor) -> Tensor:
    if is_torchjd(method, "Aggregator"):  # it would return as many numbers, which are no weights
        name = type(method).__name__
        raise TypeError(
            f"{name} is one of TorchJD's aggregators, which map gradients to a direction. method "
            f"must map their Gram matrix to weights: pass TorchJD's {name}Weighting, if it has one."
        )
    weights = torch.as_tensor(method(gram), dtype=gram.dtype, device=gram.device).detach()
    if weights.shape != gram.shape[:1]:
        raise ValueError(
            f"The method returned weights of shape {tuple(weights.shape)}; for this Gram matrix it "
            f"must return one a task, of shape ({len(gram)},)."
        )
    if not weights.isfinite().all():
        raise ValueError(f"The method returned weights that are not finite: {weights.tolist()}.")
    return weights
