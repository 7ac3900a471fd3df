"""The proportional-integral controller of one limit, after Sohrabi et al. (2024).

It sets a *pressure*: the norm of the limited loss's weighted gradient, over that of the other
tasks' update. So no other loss's value enters, and neither do this one's units.
"""

import math
from typing import NamedTuple

LOSS_DECAY = 0.9  # the share that the past keeps, at each step
PROPORTIONAL, INTEGRAL = 4.0, 0.12  # gains on the log pressure
LEAST_PRESSURE, FIRST_PRESSURE = 1e-3, 0.3
# Beyond the first of these, more pressure mostly adds noise and starves the other tasks. So the
# cap on it rises from there only slowly, to the second, unless the gradients really oppose.
FIRST_CAP, LAST_CAP = 1.1, 30.0
CAP_GAIN, OPPOSED_GAIN = 0.0005, 0.02
MOST_ERROR = 2.0
APPROACH = 0.98  # a loss that is far too high is asked to close only 2% of the gap in a step
# A limit is out of reach after this many steps at the cap, in which the gap has kept
# this share of itself.
PATIENCE, STUCK = 150, 0.9


class Controller(NamedTuple):
    mean: float
    """The moving average of the loss."""
    setpoint: float
    """The limit, or a value on the way down to it."""
    low: float
    high: float
    """The range that `mean` has covered."""
    integral: float = math.log(FIRST_PRESSURE)
    cap: float = FIRST_CAP
    saturated_steps: int = 0
    """The steps in a row at the cap, since the gap last shrank."""
    gap: float = 0.0
    learning_rate: float = 0.0
    earlier_cap: float = 0.0
    """These three are from the start of those steps."""
    out_of_reach: bool = False

    @classmethod
    def at(cls, loss: float) -> "Controller":
        return cls(loss, loss, loss, loss)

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
        mean = LOSS_DECAY * self.mean + (1 - LOSS_DECAY) * loss
        setpoint = limit + APPROACH * max(self.setpoint - limit, 0.0)
        now = Controller(mean, setpoint, min(self.low, mean), max(self.high, mean))
        # A hinge cannot go under a limit of zero, so being exactly there must ease the pressure.
        error = -1.0 if loss == limit else now.error(limit)
        is_saturated = self.pressure(limit) >= self.cap
        cap_gain = (
            INTEGRAL if error < 0 else is_saturated * (CAP_GAIN + OPPOSED_GAIN * opposition**2)
        )
        cap = max(FIRST_CAP, min(self.cap * math.exp(cap_gain * error), LAST_CAP))
        integral = self.integral + INTEGRAL * error
        now = now._replace(
            integral=max(math.log(LEAST_PRESSURE), min(integral, math.log(cap))), cap=cap
        )
        if error < 0.1 or not is_saturated:
            return now
        if not self.saturated_steps or mean - limit < STUCK * self.gap:
            start = {"gap": mean - limit, "learning_rate": learning_rate, "earlier_cap": cap}
            return now._replace(saturated_steps=1, **start)  # type: ignore[arg-type]
        # Either more pressure or less noise might still bring the loss down, so one must be tried.
        more_pressure = learning_rate == self.learning_rate and cap >= min(
            2 * self.earlier_cap, LAST_CAP
        )
        tried = more_pressure or learning_rate < self.learning_rate / 2
        return now._replace(
            saturated_steps=self.saturated_steps + 1,
            gap=self.gap,
            learning_rate=self.learning_rate,
            earlier_cap=self.earlier_cap,
            out_of_reach=self.saturated_steps >= PATIENCE and tried,
        )

    def is_active(self, limit: float) -> bool:
        """Whether the loss is over its limit, or is near it and kept there."""
        near = self.mean > limit - self.unit(limit) / 2
        return self.mean > limit or (near and self.integral > math.log(3 * LEAST_PRESSURE))
