"""The tasks' inner products without the batches' noise, and what follows from them.

Two batches' noise is independent, so the product of their gradients has no bias. Only a batch's
product with itself has, and is left out. The jackknife over the batches gives the errors.
"""

import dataclasses
import math
import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels

LEAST_BATCHES = 4
LEAST_ERRORS = 3.5  # by which a product must be negative to count
FALSE_ALARMS = 0.01  # the chance that any of all the pairs does so by noise


class Signal(NamedTuple):
    value: float
    error: float


@dataclasses.dataclass(frozen=True)
class Products:
    """On some parameters. A *block* is a batch or, if there are many, the sum of several."""

    crossed: Tensor
    """For each block: its gradients times the sum of all other blocks', tasks by tasks."""
    counts: Tensor
    """The batches in each block."""
    squares: Tensor
    """Each task's squared norm, summed over the batches."""
    sketch_variance: Tensor
    """What sketching adds to the variance of the sum of `crossed`."""

    def __add__(self, other: "Products") -> "Products":
        """Those on both sets of parameters."""
        return Products(
            self.crossed + other.crossed,
            self.counts,
            self.squares + other.squares,
            self.sketch_variance + other.sketch_variance,
        )

    def signal(self) -> Signal:
        """The squared min-norm element, with each task in units of its batches' usual norm."""
        if not self._is_enough:
            return Signal(math.nan, math.nan)
        active = self.squares > 0
        if not active.any():
            return Signal(0.0, 0.0)
        scales = (self.counts.sum() / self.squares[active]).sqrt()
        gram, changes = self._gram()
        values, vectors = torch.linalg.eigh(gram[active][:, active] * scales.outer(scales))
        weights = torch.zeros_like(self.squares)
        # The solver needs a true Gram matrix, so it gets the nearest one.
        weights[active] = scales * kernels.min_norm(vectors * values.clamp(min=0).sqrt(), True)
        # The weights are a minimum, so to first order their own error does not count.
        error = self._error(changes @ weights @ weights)
        return Signal(float(weights @ gram @ weights), float(error))

    def cosines(self) -> tuple[Tensor, Tensor]:
        """And their errors. They are NaN for a task whose mean gradient is lost in the noise."""
        gram, changes = self._gram()
        squares = gram.diagonal()
        is_seen = (squares > self._error(changes.diagonal(0, 1, 2))) & self._is_enough
        squares = squares.where(is_seen, math.nan)
        sizes = squares.outer(squares).sqrt()
        cosines = gram / sizes
        stretches = changes.diagonal(0, 1, 2) / squares / 2
        errors = self._error(
            changes / sizes - cosines * (stretches[:, None] + stretches[..., None])
        )
        cosines = cosines.clamp(-1, 1)
        by_sketch = (1 - cosines**2) * self.sketch_variance.sqrt() / self._pairs / sizes
        return cosines, errors.hypot(by_sketch)

    def clearly_negative(self) -> Tensor:
        """For each pair of tasks, whether their product is negative beyond doubt."""
        gram, changes = self._gram()
        if not self._is_enough:
            return torch.zeros_like(gram, dtype=torch.bool)
        errors = self._error(changes).hypot(self.sketch_variance.sqrt() / self._pairs)
        chance = FALSE_ALARMS / max(math.comb(len(gram), 2), 1)
        return gram < -max(LEAST_ERRORS, _student_quantile(chance, len(self.counts) - 1)) * errors

    @property
    def _is_enough(self) -> bool:
        return len(self.counts) >= LEAST_BATCHES and bool(self.crossed.isfinite().all())

    @property
    def _pairs(self) -> Tensor:
        """The number of ordered pairs of batches in different blocks."""
        return self.counts.sum() ** 2 - self.counts.square().sum()

    def _gram(self) -> tuple[Tensor, Tensor]:
        """The Gram matrix of the true gradients, and how it changes without each block."""
        both_ways = self.crossed + self.crossed.mT
        total = both_ways.sum(0) / 2
        pairs_left = self._pairs - 2 * self.counts * (self.counts.sum() - self.counts)
        gram = total / self._pairs
        return gram, both_ways.neg_().add_(total).div_(pairs_left[:, None, None]).sub_(gram)

    def _error(self, changes: Tensor) -> Tensor:
        """The jackknife's, widened as Student's distribution is for so few blocks."""
        blocks = len(self.counts)
        variance = (blocks - 1) * changes.var(0, correction=0)
        return (variance * (blocks - 1) / max(blocks - 3, 1)).sqrt()


def _student_quantile(chance: float, freedom: int) -> float:
    """The value that is passed with this chance, by Fisher's expansion around the normal one."""
    z = -statistics.NormalDist().inv_cdf(chance)
    return z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)


def split_into_groups(cosines: Tensor, conflicts: Tensor) -> list[list[int]]:
    """Joins the groups that agree best, for as long as any two have no conflict between them."""
    if not conflicts.any():
        return [list(range(len(cosines)))]
    groups = {task: [task] for task in range(len(cosines))}
    agreement = cosines.nan_to_num(0).masked_fill(conflicts, -math.inf).fill_diagonal_(-math.inf)
    while agreement.max() > -math.inf:
        kept, gone = sorted(divmod(int(agreement.argmax()), len(agreement)))
        share = len(groups[kept]) / (len(groups[kept]) + len(groups[gone]))
        joined = share * agreement[kept] + (1 - share) * agreement[gone]
        agreement[kept] = agreement[:, kept] = joined
        agreement[gone] = agreement[:, gone] = -math.inf
        groups[kept] = sorted(groups[kept] + groups.pop(gone))
    return list(groups.values())
