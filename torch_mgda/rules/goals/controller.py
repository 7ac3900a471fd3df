"""The proportional-integral controller of one limit, after Sohrabi et al. (2024).

It sets a *pressure*: the norm of the limited loss's weighted gradient, over that of the other
tasks' update. So no other loss's value enters, and neither do this one's units.
"""

import math
from typing import Any, NamedTuple

from .. import saved

# The share of the newest loss in the moving average. A long average makes the loss oscillate, so
# it is only as long as is needed for this standard error, in units of the limit.
LEAST_RATE, MOST_RATE, STANDARD_ERROR = 0.005, 0.25, 0.15
FULL_SPEED_RATE = 0.05  # under it, the controller slows down in step with its average
NOISE_DECAY, OUTLIER = 0.99, 10.0  # at each step; in standard deviations
PROPORTIONAL, INTEGRAL = 4.0, 0.12  # gains on the log pressure
LEAST_PRESSURE, FIRST_PRESSURE = 1e-3, 0.3
# Beyond the first of these, more pressure mostly adds noise and starves the other tasks. So the
# cap on it rises from there only slowly, to the second, unless the gradients really oppose,
# or the learning rate has decayed: what is then left over the limit is no longer that rate's noise.
FIRST_CAP, LAST_CAP = 1.1, 30.0
CAP_GAIN, OPPOSED_GAIN, DECAYED_GAIN = 0.0005, 0.02, 0.025
NOISE_ERROR = 1.2  # the error that is put down to noise, at the highest learning rate
MOST_ERROR = 2.0
APPROACH = 0.98  # a loss that is far too high is asked to close only 2% of the gap in a step
# A limit is out of reach after this many steps at the cap, in which the gap has kept
# this share of itself.
PATIENCE, STUCK = 150, 0.9


class Controller(NamedTuple):
    mean: float
    """The moving average of the loss."""
    latest: float
    setpoint: float
    """The limit, or a value on the way down to it."""
    low: float
    high: float
    """The range that `mean` has covered."""
    integral: float = math.log(FIRST_PRESSURE)
    cap: float = FIRST_CAP
    variance: float = 0.0
    """Of the loss between batches, in units of the limit."""
    saturated_steps: int = 0
    """The steps in a row at the cap, since the gap last shrank."""
    gap: float = 0.0
    learning_rate: float = 0.0
    earlier_cap: float = 0.0
    """These three are from the start of those steps."""
    out_of_reach: bool = False
    highest_rate: float = 0.0
    """The highest learning rate so far."""

    @classmethod
    def at(cls, loss: float) -> "Controller":
        return cls(loss, loss, loss, loss, loss)

    @classmethod
    def read(cls, row: Any) -> "Controller":
        controller = cls._make(map(saved.number, row))
        saved.not_negative(controller.variance)
        if not FIRST_CAP <= controller.cap <= LAST_CAP:
            raise ValueError(f"a limit's pressure has the cap {controller.cap}")
        return controller

    @property
    def rate(self) -> float:
        """An average at the rate r has r / 2 of the variance of what it averages."""
        if not self.variance:
            return MOST_RATE
        return max(LEAST_RATE, min(2 * STANDARD_ERROR**2 / self.variance, MOST_RATE))

    @property
    def speed(self) -> float:
        return min(self.rate / FULL_SPEED_RATE, 1.0)

    def unit(self, limit: float) -> float:
        """What an error is measured in: the limit's own size, if the loss has moved that far."""
        span = max(self.high, limit) - min(self.low, limit)
        return max(min(abs(limit) or span / 5, span), self.setpoint - limit) or 1.0

    def error(self, limit: float) -> float:
        """(mean - setpoint) / unit, and above zero the logarithm of 1 plus that."""
        over = (self.mean - max(self.setpoint, limit)) / self.unit(limit)
        return min(math.log1p(over), MOST_ERROR) if over > 0 else max(over, -1.0)

    def pressure(self, limit: float) -> float:
        """exp(integral + 4 error), up to the cap."""
        return min(math.exp(self.integral + PROPORTIONAL * self.error(limit)), self.cap)

    def scaled(self, factor: float) -> "Controller":
        """With this many times the pressure."""
        integral = self.integral + math.log(factor)
        return self._replace(
            integral=integral, cap=max(self.cap, min(math.exp(integral), LAST_CAP))
        )

    def after(
        self, loss: float, limit: float, opposition: float, learning_rate: float
    ) -> "Controller":
        now, is_saturated = self._averaged(loss, limit), self.pressure(limit) >= self.cap
        # A hinge cannot go under a limit of zero, so being exactly there must ease the pressure.
        error = -1.0 if loss == limit else now.error(limit)
        gain = INTEGRAL * now.speed
        highest_rate = max(self.highest_rate, learning_rate)
        rate_share = learning_rate / highest_rate if highest_rate else 1.0
        rise = (CAP_GAIN + OPPOSED_GAIN * opposition**2) * error
        if now.low <= limit:  # one that is still on its way down would only be upset
            rise += DECAYED_GAIN * (1 - rate_share) * max(error - NOISE_ERROR * rate_share, 0.0)
        change = gain * error if error < 0 else is_saturated * rise
        cap = max(FIRST_CAP, min(self.cap * math.exp(change), LAST_CAP))
        integral = max(math.log(LEAST_PRESSURE), min(self.integral + gain * error, math.log(cap)))
        now = now._replace(integral=integral, cap=cap, highest_rate=highest_rate)
        if error < 0.1 or not is_saturated:
            return now._replace(saturated_steps=0, out_of_reach=False)
        return now._saturated(limit, learning_rate)

    def _averaged(self, loss: float, limit: float) -> "Controller":
        """An outlier is clipped. If such values keep coming, the variance grows until none is."""
        unit = max(self.unit(limit), abs(self.mean - limit), min(loss, self.latest) - limit)
        most = OUTLIER * math.sqrt(max(1.0, min(self.variance, 1 / LEAST_RATE)))
        mean = self.mean + self.rate * max(-most * unit, min(loss - self.mean, most * unit))
        square = min(abs(loss - self.latest) / unit, most) ** 2 / 2
        return self._replace(
            mean=mean,
            latest=loss,
            setpoint=limit + APPROACH * max(self.setpoint - limit, 0.0),
            low=min(self.low, mean),
            high=max(self.high, mean),
            variance=square + NOISE_DECAY * (self.variance - square),
        )

    def _saturated(self, limit: float, learning_rate: float) -> "Controller":
        """After one more step over the limit, with the pressure at its cap."""
        if not self.saturated_steps or self.mean - limit < STUCK * self.gap:
            return self._replace(
                saturated_steps=1,
                gap=self.mean - limit,
                learning_rate=learning_rate,
                earlier_cap=self.cap,
                out_of_reach=False,
            )
        # Either more pressure or less noise might still bring the loss down, so one must be tried.
        has_doubled = self.cap >= min(2 * self.earlier_cap, LAST_CAP)
        more_pressure = has_doubled and learning_rate == self.learning_rate
        tried = more_pressure or learning_rate < self.learning_rate / 2
        return self._replace(
            saturated_steps=self.saturated_steps + 1,
            out_of_reach=self.saturated_steps * self.speed >= PATIENCE and tried,
        )

    def is_active(self, limit: float) -> bool:
        """Whether the loss is over its limit, or is near it and kept there."""
        near = self.mean > limit - self.unit(limit) / 2
        return self.mean > limit or (near and self.integral > math.log(3 * LEAST_PRESSURE))
