"""What `Balanced` remembers of each task. With medians, one bad batch leaves no trace."""

import statistics
from typing import Any, NamedTuple

from . import saved

WINDOW = 5  # measurements
LEAST_FOR_PEAK = 3  # the median of fewer may still be an outlier
ALMOST_ZERO = 1e-3  # a first norm under this share of the second is only rounding
GROWING, HEAD_SHARE = 2.0, 0.5


class GradientStats(NamedTuple):
    norms: tuple[float, ...] = ()
    """The gradient's norm at the last few measurements at which it was not zero."""
    losses: tuple[float, ...] = ()
    """The loss at the same measurements."""
    peak: float = 0.0
    """The highest that `recent` has been."""
    has_head: bool = False
    grew_from_zero: bool = False
    """True of a distance from the starting model, and of a coefficient that is ramped up. Their
    small gradients are no sign of small units."""

    @property
    def recent(self) -> float:
        return statistics.median_low(self.norms)

    @property
    def is_steady(self) -> bool:
        """Whether the window is full, and the gradient has not been growing over it."""
        if len(self.norms) < WINDOW:
            return False
        return min(self.norms[-2:]) <= GROWING * statistics.fmean(self.norms[:2])

    @property
    def _is_ramp(self) -> bool:
        """Whether both the gradient and the loss have grown over the window."""
        return self.norms[-1] > 1.5 * self.norms[0] and abs(self.losses[-1]) > 3 * abs(
            self.losses[0]
        )

    def after(self, shared: float, head: float, loss: float) -> "GradientStats":
        """`shared` and `head` are the gradient's norms on those two sets of parameters."""
        # A head that starts near zero shrinks the shared gradient at first, but not its own.
        counts_head = len(self.norms) < WINDOW or not shared
        norm = max(shared, HEAD_SHARE * head) if counts_head else shared
        if not norm:
            return self if self.norms else self._replace(grew_from_zero=True)
        if len(self.norms) == 1 and self.norms[0] < ALMOST_ZERO * norm:
            return GradientStats(has_head=self.has_head, grew_from_zero=True).after(
                shared, head, loss
            )
        now = self._replace(
            norms=(*self.norms, norm)[-WINDOW:],
            losses=(*self.losses, loss)[-WINDOW:],
            has_head=self.has_head or head > 0,
        )
        if len(self.norms) == WINDOW - 1 and not now._is_ramp:  # the zero was only a placeholder
            now = now._replace(grew_from_zero=False)
        earlier = self.peak if len(self.norms) >= LEAST_FOR_PEAK else 0.0
        return now._replace(peak=max(earlier, now.recent))

    @classmethod
    def read(cls, row: Any) -> "GradientStats":
        norms, losses, peak, has_head, grew_from_zero = row
        norms, losses = tuple(map(saved.positive, norms)), tuple(map(saved.number, losses))
        if len(norms) != len(losses):
            raise ValueError("it has more norms than losses, or fewer")
        peak = saved.positive(peak) if norms else 0.0
        return cls(norms, losses, peak, bool(has_head), bool(grew_from_zero))
