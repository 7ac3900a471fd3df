"""`primary`: one task matters, and the others count only as far as they help it."""

from ..descent.geometry import Geometry
from ..descent.measurement import Measurement
from .base import ByTask

AGREEMENT_DECAY = 0.8  # at each measurement
FULL_AGREEMENT = 0.1  # the cosine with the primary task's gradient at which a helper counts in full
LEAST_WEIGHT = 0.01  # so that a helper's head goes on learning, and may yet make it useful
LEAST_SHARE = 0.5  # of its own term's effect, that the helpers must leave to the primary task


def updated_agreement(
    agreement: ByTask, primary: str, measurement: Measurement
) -> dict[str, float]:
    """Each task's running average cosine with the primary one."""
    norms = measurement.named(measurement.norms)
    if not norms.get(primary) or not measurement.shared:
        return dict(agreement)
    unit = Geometry.from_gram(measurement.gram, measurement.noise).unit
    found = measurement.named(unit[measurement.tasks.index(primary)])
    return dict(agreement) | {
        task: AGREEMENT_DECAY * agreement.get(task, cosine) + (1 - AGREEMENT_DECAY) * cosine
        for task, cosine in found.items()
        if norms[task]
    }


def as_helpers(weights: ByTask, primary: str, agreement: ByTask) -> dict[str, float]:
    def share(task: str) -> float:
        return max(LEAST_WEIGHT, min(agreement.get(task, 1.0) / FULL_AGREEMENT, 1.0))

    return {task: w if task == primary else w * share(task) for task, w in weights.items()}


def descending(weights: ByTask, primary: str, measurement: Measurement) -> dict[str, float]:
    """Cuts the helpers that oppose the primary task on this batch, until its loss surely falls."""
    if primary not in measurement.tasks:
        return dict(weights)
    products = measurement.named(measurement.gram[measurement.tasks.index(primary)])
    against = {t: -w * products[t] for t, w in weights.items() if w * products.get(t, 0) < 0}
    allowed = (1 - LEAST_SHARE) * weights[primary] * products[primary]
    cut = min(allowed / sum(against.values()), 1.0) if against else 1.0
    return {task: cut * weight if task in against else weight for task, weight in weights.items()}
