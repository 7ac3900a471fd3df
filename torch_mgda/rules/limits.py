"""`limits`: keep a loss at or under a value. It adds no backward pass between measurements.

A limited loss gets the weight under which it would count as much as all other tasks together, times
a *pressure*. That rises while the loss is over its limit, and falls while it is under.
"""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ..descent.measurement import Measurement
from .base import ByTask

Limits = Mapping[Any, float]

LOSS_DECAY, LENGTH_DECAY = 0.9, 0.5  # the share that the past keeps: at a step; at a measurement
GAIN = 0.02  # of the pressure's logarithm, in a step; with more, it oscillates
LEAST_PRESSURE, FIRST_PRESSURE, MOST_PRESSURE = 1e-3, 0.05, 100.0
MOST_EXCESS = 2.0
# While the loss stays off its aim by more than this, on one side, the gain grows: once more in each
# so many steps, up to this factor. A short run would otherwise end before the limit is reached.
OFF, HASTE_STEPS, MOST_HASTE = 0.04, 30, 3.0
APPROACH = 0.98  # a loss that is far too high is asked to close only 2% of the gap in a step
# Once the limited loss's gradient is this many times the others', more weight mostly adds noise
# and starves them. So its weight then rises this much more slowly, and by no more than this factor.
DOMINANT, SLOWER, MOST_OVERDRIVE = 1.5, 0.05, 30.0
MOST_OPPOSED = 0.9
# A limit is out of reach after this many steps of strain, in which the gap has kept this share.
PATIENCE, STUCK = 100, 0.7


def read_limits(limits: Limits | None) -> dict[str, float]:
    if limits is None:
        return {}
    if not isinstance(limits, Mapping):
        raise TypeError(f"limits must be a dict from a loss's name to a number, not {limits!r}.")
    for task, value in limits.items():
        if not (isinstance(value, numbers.Real | Tensor) and math.isfinite(value)):
            raise ValueError(
                f"The limit of {task!r} must be a finite number, not {value!r}. For no limit, "
                "leave it out."
            )
    return {str(task): float(value) for task, value in limits.items()}


class Control(NamedTuple):
    """The state of one limit."""

    average: float
    aim: float
    """The limit, or a value on the way down to it."""
    reach: float
    """The farthest that the average has been from zero. It is the unit of a limit of zero."""
    log_pressure: float
    log_overdrive: float = 0.0
    off: int = 0
    """The steps in a row over the aim or, if negative, under it."""
    strained: int = 0
    """The steps in a row over the limit, under high pressure, since the gap last shrank."""
    gap: float = 0.0
    """How far over the limit it was then."""

    @classmethod
    def starting_at(cls, loss: float, limit: float, weight: float, others: float) -> "Control":
        """`weight` is that which the loss has had so far, or 0. The rest is as in `weight`."""
        if not (weight and others):
            return cls(loss, loss, abs(loss), math.log(FIRST_PRESSURE))
        start = cls(loss, (loss + limit) / 2, abs(loss), 0.0)
        return start._replace(log_pressure=math.log(weight * start._unit(limit) / others))

    def weight(self, limit: float, others: float, parity: float) -> float:
        """
        Args:
            others: the weighted sum of the other tasks' average losses.
            parity: the weight under which this gradient is as long as their update.
        """
        return min(self._wanted(limit, others), DOMINANT * math.exp(self.log_overdrive) * parity)

    def after(self, loss: float, limit: float, others: float, parity: float) -> "Control":
        average = LOSS_DECAY * self.average + (1 - LOSS_DECAY) * loss
        aim = limit + APPROACH * max(self.aim - limit, 0.0)
        now = self._replace(average=average, aim=aim, reach=max(self.reach, abs(average)))
        excess, pressure, overdrive = now._excess(limit), self.log_pressure, self.log_overdrive
        dominant = now.weight(limit, others, parity) < now._wanted(limit, others)
        side = (excess > OFF) - (excess < -OFF)
        off = side + self.off * (side * self.off > 0)
        # Haste is for small errors: a large one moves the pressure fast enough.
        haste = min(1 + abs(off) / HASTE_STEPS, MOST_HASTE, max(1 / (abs(excess) or 1), 1))
        overdrive += SLOWER * GAIN * haste * excess * (dominant or excess < 0)
        pressure += GAIN * haste * excess * (not dominant or excess < 0)
        gap = average - limit
        strain = excess > 0.1 and (dominant or pressure > 0)
        stuck = strain and self.strained > 0 and gap > STUCK * self.gap
        return now._replace(
            log_pressure=max(math.log(LEAST_PRESSURE), min(pressure, math.log(MOST_PRESSURE))),
            log_overdrive=max(0.0, min(overdrive, math.log(MOST_OVERDRIVE))),
            off=off,
            strained=self.strained + 1 if stuck else int(strain),
            gap=self.gap if stuck else gap,
        )

    @property
    def out_of_reach(self) -> bool:
        return self.strained >= PATIENCE

    def binds(self, limit: float) -> bool:
        """Whether the loss is over its limit, or is near it and held there."""
        near = self.average > limit - (abs(limit) / 2 or self.reach / 10)
        return self.average > limit or (near and self.log_pressure > math.log(3 * LEAST_PRESSURE))

    def _unit(self, limit: float) -> float:
        return max(abs(limit) or self.reach / 10, self.aim - limit) or 1.0

    def _excess(self, limit: float) -> float:
        """By how many units the loss is over its aim; above that, on a log scale."""
        over = (self.average - max(self.aim, limit)) / self._unit(limit)
        return min(math.log1p(over), MOST_EXCESS) if over > 0 else max(over, -1.0)

    def _wanted(self, limit: float, others: float) -> float:
        return others / self._unit(limit) * math.exp(self.log_pressure + self._excess(limit))


def updated_lengths(
    lengths: ByTask, limits: ByTask, measurement: Measurement, weights: ByTask, typical: float
) -> dict[str, float]:
    """Each limited gradient's length, over that of the others' update at a typical weight of 1.

    As far as it opposes that update, it is no noise, and does not count.
    """
    norms, found = measurement.named(measurement.norms), {}
    factors = measurement.gram.new_tensor([weights.get(task, 0) for task in measurement.tasks])
    products, others = (
        measurement.named(measurement.gram @ factors),
        float((factors * measurement.norms).norm()),
    )
    for task in filter(norms.get, limits) if others else ():
        opposed = max(0.0, min(-products[task] / norms[task] / others, MOST_OPPOSED))
        found[task] = (1 - opposed) * norms[task] * typical / others
    return {task: length for task, length in lengths.items() if task in limits} | {
        task: now + LENGTH_DECAY * (lengths.get(task, now) - now) for task, now in found.items()
    }


def warnings_of(controls: Mapping[str, Control], limits: ByTask) -> dict[str, str]:
    return {
        f"limit {task} {limits[task]}": f"The limit of {limits[task]:g} on {task!r} cannot be met: "
        f"that loss stays near {control.average:.3g}, although it now outweighs the other tasks. "
        "Raise the limit, or lower the learning rate, whose noise may be what keeps it up."
        for task, control in controls.items()
        if control.out_of_reach and task in limits
    }
