"""What `Balanced` remembers of each task."""

import statistics
from typing import Any, NamedTuple

from . import saved
from .estimate import WINDOW, Estimate

ALMOST_ZERO = 1e-3  # a first norm under this share of the second is only rounding
GROWING, HEAD_SHARE = 2.0, 0.5


class GradientStats(NamedTuple):
    norm: Estimate = Estimate()
    """Of the gradient, as the median of the last few measurements."""
    losses: tuple[float, ...] = ()
    """The loss at the same measurements. It has a sign, and serves only the guard."""
    has_head: bool = False
    grew_from_zero: bool = False
    """True of a distance from the starting model, and of a coefficient that is ramped up. Their
    small gradients are no sign of small units."""

    @property
    def norms(self) -> tuple[float, ...]:
        return self.norm.samples

    @property
    def recent(self) -> float:
        return self.norm.value

    @property
    def peak(self) -> float:
        return self.norm.peak

    @property
    def is_steady(self) -> bool:
        """Whether the window is full, and the gradient has not been growing over it."""
        if len(self.norms) < WINDOW:
            return False
        return min(self.norms[-2:]) <= GROWING * statistics.fmean(self.norms[:2])

    @property
    def _is_ramp(self) -> bool:
        """Whether both the gradient and the loss have grown over the window."""
        loss_has_grown = abs(self.losses[-1]) > 3 * abs(self.losses[0])
        return loss_has_grown and self.norms[-1] > 1.5 * self.norms[0]

    def after(self, shared: float, head: float, loss: float) -> "GradientStats":
        """`shared` and `head` are the gradient's norms on those two sets of parameters."""
        # A head that starts near zero shrinks the shared gradient at first, but not its own.
        counts_head = len(self.norms) < WINDOW or not shared
        norm = max(shared, HEAD_SHARE * head) if counts_head else shared
        if not norm:
            return self if self.norms else self._replace(grew_from_zero=True)
        if len(self.norms) == 1 and self.norms[0] < ALMOST_ZERO * norm:
            from_zero = GradientStats(has_head=self.has_head, grew_from_zero=True)
            return from_zero.after(shared, head, loss)
        now = self._replace(
            norm=self.norm.after(norm),
            losses=(*self.losses, loss)[-WINDOW:],
            has_head=self.has_head or head > 0,
        )
        if len(self.norms) == WINDOW - 1 and not now._is_ramp:  # the zero was only a placeholder
            return now._replace(grew_from_zero=False)
        return now

    def without_peak(self) -> "GradientStats":
        return self._replace(norm=self.norm._replace(peak=self.recent))

    @classmethod
    def read(cls, row: Any) -> "GradientStats":
        norm, losses, has_head, grew_from_zero = row
        stats = cls(
            Estimate.read(norm),
            tuple(map(saved.number, losses)),
            bool(has_head),
            bool(grew_from_zero),
        )
        if len(stats.norms) != len(stats.losses):
            raise ValueError("it has more norms than losses, or fewer")
        return stats
