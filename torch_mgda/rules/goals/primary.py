"""`primary`: one task matters, and the others count only as far as they help it."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

from ...descent.measurement import Measurement
from .. import saved
from ..base import ByTask, Setting
from .base import Draft, Goal, LastStep

AGREEMENT_DECAY = 0.95  # at each measurement: one batch's cosine is mostly noise
# A helper counts from this average cosine with the primary task, and in full from this one.
LEAST_AGREEMENT, FULL_AGREEMENT = 0.05, 0.15
LEAST_WEIGHT = 0.001  # so that a helper's head goes on learning, and may yet make it useful
LEAST_SHARE = 0.5  # of its own term's effect, that the helpers must leave to the primary task
MEASUREMENTS_APART = 5  # after this many without the primary task, a helper gets a warning


class Agreement(NamedTuple):
    """A moving average of a helper's cosine with the primary task."""

    total: float = 0.0
    total_weight: float = 0.0
    measured_apart: int = 0
    """The measurements that had the helper, but not the primary task."""

    @property
    def factor(self) -> float:
        """The factor on the helper's weight."""
        if not self.total_weight:
            return 1.0
        mean = self.total / self.total_weight
        factor = (mean - LEAST_AGREEMENT) / (FULL_AGREEMENT - LEAST_AGREEMENT)
        return max(LEAST_WEIGHT, min(factor, 1.0))


State = dict[str, Agreement]


class Primary(Goal):
    keyword = "primary"
    reads_gradients = reads_angles = may_starve = True

    @staticmethod
    def read(given: Any) -> str | None:
        return None if given is None else str(given)

    @property
    def tasks(self) -> Collection[str]:
        return [self.value]

    def extend(self, setting: Setting) -> Setting:
        return dataclasses.replace(setting, primary=self.value)

    def start(self, state: State | None, last: LastStep) -> State:
        return state or {}

    def observe(self, state: State, measurement: Measurement, draft: Draft) -> State:
        if self.setting.validation is not None:  # then that judges the helpers
            return {}
        norms, state = measurement.named(measurement.norms), dict(state)
        products = self._products(measurement) if measurement.shared else {}
        for task in norms.keys() - self.setting.excluded - {self.value}:
            total, total_weight, apart = state.get(task, Agreement())
            if norms[task] and products and norms[self.value]:
                cosine = products[task] / norms[task] / norms[self.value]
                total = AGREEMENT_DECAY * total + cosine
                state[task] = Agreement(total, AGREEMENT_DECAY * total_weight + 1, apart)
            elif norms[task]:
                state[task] = Agreement(total, total_weight, apart + 1)
        return dict(sorted(state.items()))  # in the same order on every rank

    def adjust(self, state: State, draft: Draft, measurement: Measurement | None) -> Draft:
        if self.setting.validation is not None:
            return draft
        own = {t: w for t, w in draft.weights.items() if t not in self.setting.excluded}
        own = {t: w * state[t].factor if t in state else w for t, w in own.items()}
        if measurement is not None and self.value in measurement.tasks:
            own = self._descending(own, self._products(measurement))
        return draft._replace(weights={**draft.weights, **own})

    def _products(self, measurement: Measurement) -> dict[str, float]:
        """Each gradient's inner product with the primary task's; none if that is missing."""
        if self.value not in measurement.tasks:
            return {}
        return measurement.named(measurement.gram[measurement.tasks.index(self.value)])

    def _descending(self, weights: ByTask, products: ByTask) -> dict[str, float]:
        """Lowers the helpers that oppose the primary task on this batch, until its loss falls."""
        against = {t: -w * products[t] for t, w in weights.items() if w * products.get(t, 0) < 0}
        allowed = (1 - LEAST_SHARE) * weights[self.value] * products[self.value]
        factor = min(allowed / sum(against.values()), 1.0) if against else 1.0
        return {task: factor * w if task in against else w for task, w in weights.items()}

    def warnings(self, state: State) -> dict[str, str]:
        apart = (t for t, a in state.items() if a.measured_apart >= MEASUREMENTS_APART)
        if not (unjudged := [task for task in apart if not state[task].total_weight]):
            return {}
        return {
            "primary": f"primary has no effect on {unjudged}: they have never been in the same "
            f"step as {self.value!r} on shared parameters, so it cannot tell whether they help. "
            "Pass them together, or accumulate a batch of each before step()."
        }

    def summary(self, state: State) -> dict[str, Any]:
        if dropped := [task for task, agreement in state.items() if agreement.factor < 0.1]:
            return {
                "advice": f"primary has dropped {', '.join(dropped)}, as the training gradient of "
                f"{self.value} does not agree. It drops regularisers too: list those in fixed, "
                "or pass validation=."
            }
        return {}

    def save(self, state: State) -> Any:
        return {"primary": self.value, "agreement": saved.rows(state)}

    def load(self, stored: Any) -> State:
        state = saved.records(Agreement, stored["agreement"])
        for agreement in state.values():
            saved.not_negative(agreement.total_weight)
        return state if stored["primary"] == self.value else {}
