"""`primary`: one task matters, and the others count only as far as they help it."""

from typing import NamedTuple

from ..descent.measurement import Measurement
from .base import ByTask

AGREEMENT_DECAY = 0.95  # at each measurement: one batch's cosine is mostly noise
# A helper counts from this average cosine with the primary task, and in full from this one.
LEAST_AGREEMENT, FULL_AGREEMENT = 0.05, 0.15
LEAST_WEIGHT = 0.001  # so that a helper's head goes on learning, and may yet make it useful
LEAST_SHARE = 0.5  # of its own term's effect, that the helpers must leave to the primary task


class Agreement(NamedTuple):
    """A running average of a task's cosine with the primary one."""

    total: float = 0.0
    mass: float = 0.0

    @property
    def share(self) -> float:
        """Of its usual weight."""
        share = (self.total / self.mass - LEAST_AGREEMENT) / (FULL_AGREEMENT - LEAST_AGREEMENT)
        return max(LEAST_WEIGHT, min(share, 1.0))


def updated_agreement(
    agreement: dict[str, Agreement], primary: str, measurement: Measurement
) -> dict[str, Agreement]:
    norms, agreement = measurement.named(measurement.norms), dict(agreement)
    if norms.get(primary) and measurement.shared:
        products = measurement.named(measurement.gram[measurement.tasks.index(primary)])
        for task in filter(norms.get, norms):
            total, mass = (AGREEMENT_DECAY * part for part in agreement.get(task, Agreement()))
            agreement[task] = Agreement(
                total + products[task] / norms[task] / norms[primary], mass + 1
            )
    return agreement


def as_helpers(weights: ByTask, agreement: dict[str, Agreement]) -> dict[str, float]:
    return {t: w * agreement[t].share if t in agreement else w for t, w in weights.items()}


def descending(weights: ByTask, primary: str, measurement: Measurement) -> dict[str, float]:
    """Cuts the helpers that oppose the primary task on this batch, until its loss surely falls."""
    if primary not in measurement.tasks:
        return dict(weights)
    products = measurement.named(measurement.gram[measurement.tasks.index(primary)])
    against = {t: -w * products[t] for t, w in weights.items() if w * products.get(t, 0) < 0}
    allowed = (1 - LEAST_SHARE) * weights[primary] * products[primary]
    cut = min(allowed / sum(against.values()), 1.0) if against else 1.0
    return {task: cut * weight if task in against else weight for task, weight in weights.items()}
