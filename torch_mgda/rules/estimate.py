"""How the rules and the goals remember a norm or a loss, so that one bad batch leaves no trace.

`tests/rules/test_estimate.py` tests these guarantees as properties:

1. From the third sample on, no one sample takes `value` or `peak` further outside the range of the
   others than the factor `spread`, which is 1 by default.
2. After a lasting change by a factor F, `value` is within a factor of 2 of the new level after at
   most 3 + ln(F) / rate samples.
3. A sample that is zero, negative or not finite changes nothing.

`absences.py` says when a task's estimates are to be forgotten.
"""

import math
from typing import Any, NamedTuple

from . import saved

WINDOW = 5
SETTLED = 3  # the median of fewer samples may still be an outlier


class Estimate(NamedTuple):
    """Of a positive quantity. All is zero until the first sample."""

    samples: tuple[float, ...] = ()
    """The last few."""
    value: float = 0.0
    """A moving average, in which no sample counts as further than `spread` from their median."""
    peak: float = 0.0
    """The highest that `value` has been since it settled."""

    def after(self, sample: float, rate: float = 1.0, spread: float = 1.0) -> "Estimate":
        """`rate` is the sample's share in the average. By default, `value` is the median."""
        if not 0 < sample < math.inf:
            return self
        samples = (*self.samples, sample)[-WINDOW:]
        median = sorted(samples)[(len(samples) - 1) // 2]
        if len(samples) <= SETTLED:
            return Estimate(samples, median, median)
        clipped = max(median / spread, min(sample, median * spread))
        value = (1 - rate) * self.value + rate * clipped
        return Estimate(samples, value, max(self.peak, value))

    @classmethod
    def read(cls, row: Any) -> "Estimate":
        samples, value, peak = row
        if not samples:
            return cls()
        return cls(tuple(map(saved.positive, samples)), saved.positive(value), saved.positive(peak))
