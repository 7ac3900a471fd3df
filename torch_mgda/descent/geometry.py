"""The lengths of the tasks' gradients and the angles between them: all that a method needs."""

import dataclasses
import functools

import torch
from torch import Tensor

from .. import kernels


@dataclasses.dataclass(frozen=True)
class Geometry:
    """Keeping the lengths apart keeps every computation in range, whatever their scale."""

    unit: Tensor
    """The cosines or, if `factored`, the unit gradients themselves. Zero for a zero gradient."""
    norms: Tensor
    noise: float
    """As in `kernels.noise`."""
    factored: bool = False
    """With more gradients than dimensions, the gradients take less room than their cosines."""

    @classmethod
    def from_gram(cls, gram: Tensor, noise: float) -> "Geometry":
        norms = gram.diagonal().sqrt()
        divisors = norms.masked_fill(norms == 0, 1)
        return cls(gram / divisors.outer(divisors), norms, noise)

    @classmethod
    def from_rows(cls, rows: Tensor, noise: float) -> "Geometry":
        peaks = rows.abs().amax(1, keepdim=True)
        rows = rows / peaks.masked_fill(peaks == 0, 1)
        lengths = rows.norm(dim=1, keepdim=True)
        unit, factored = rows / lengths.clamp(min=1), rows.shape[0] > rows.shape[1]
        return cls(unit if factored else unit @ unit.T, (peaks * lengths)[:, 0], noise, factored)

    def divided(self, scales: Tensor) -> "Geometry":
        return dataclasses.replace(self, norms=self.norms / scales)

    def balanced(self) -> "Geometry":
        """With all lengths scaled alike, to centre them on one; no method's weights change."""
        low, high = self.norms[self.norms > 0].aminmax()
        return self.divided(low.sqrt() * high.sqrt())

    def matrix(self) -> Tensor:
        """What the solvers take, along with `factored`."""
        return self.unit * (self.norms[:, None] if self.factored else self.norms.outer(self.norms))

    def gram(self) -> Tensor:
        matrix = self.matrix()
        return matrix @ matrix.T if self.factored else matrix

    def against_units(self, coefficients: Tensor) -> Tensor:
        """Each unit gradient's inner product with this combination of the unit gradients."""
        return self.unit @ (coefficients @ self.unit if self.factored else coefficients)

    def length(self, weights: Tensor) -> float:
        """The norm of this combination of the gradients."""
        coefficients = weights * self.norms
        size = coefficients.abs().sum().clamp(min=torch.finfo(torch.float64).tiny)
        coefficients = coefficients / size
        return float(size * (coefficients @ self.against_units(coefficients)).clamp(min=0).sqrt())

    @functools.cached_property
    def unit_weights(self) -> Tensor:
        return kernels.min_norm(self.unit, self.factored)

    @functools.cached_property
    def stationarity(self) -> float:
        """The least norm in the hull of the unit gradients; exactly 0 if it is only rounding."""
        square = float(self.unit_weights @ self.against_units(self.unit_weights))
        return 0.0 if square <= self.noise else min(square, 1.0) ** 0.5
