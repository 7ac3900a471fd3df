"""`validation`: a held-out loss, which is never trained on, steers the helpers' coefficients.

1. At each measurement, take the cosine c of every task's gradient with the validation gradient.
2. A task's score z is the moving average of c, over the root mean square of c.
3. A helper rises while its z is clearly above the primary's, and falls while it is clearly below
   both the primary's and zero. At the nth measurement, its log factor moves by 1.6 / sqrt(n + 8)
   times the latest such difference, and by half of that where it rises.
4. A factor stays within 100 times the user's coefficient, either way.
5. All weights are then scaled so that the sum of weight x gradient norm stays as it was.
"""

import dataclasses
import math
from collections.abc import Collection
from typing import Any, NamedTuple

from ...descent.measurement import Measurement
from .. import saved
from ..base import ByTask, Setting, TakenStep
from .base import Draft, Goal, LastStep

DECAY = 0.95  # the share that the past keeps, at each measurement
# A bad guess does its harm early, while late moves mostly follow the validation rows' noise.
RATE, RATE_DELAY = 1.6, 8
RISING_SHARE = 0.5  # of that rate: too much of a helper can replace the primary task
RANGE = 100.0  # of a factor, either way
FIRST_GAP, STEPS_PER_TASK = 2, 3  # the gap between measurements, at first and at the most
PATIENCE, IDLE_MEASUREMENTS = 50, 3  # before a loss that never comes, or has no gradient, is named
MARGIN = 0.7  # "clearly", in standard errors of z


class Evidence(NamedTuple):
    """What the measurements say of one task."""

    total_weight: float = 0.0
    norm: float = 0.0
    cosine: float = 0.0
    square: float = 0.0
    """The moving averages of its gradient's norm, of c and of c squared."""
    latest: float = 0.0
    """The last c, over its root mean square."""
    log_factor: float = 0.0
    """On the user's coefficient."""

    def after(self, cosine: float, norm: float) -> "Evidence":
        total_weight = DECAY * self.total_weight + 1

        def averaged(old: float, new: float) -> float:
            return old + (new - old) / total_weight

        square = averaged(self.square, cosine**2)
        latest = cosine / math.sqrt(square) if square else 0.0
        means = averaged(self.norm, norm), averaged(self.cosine, cosine), square
        return Evidence(total_weight, *means, latest, self.log_factor)

    @property
    def z(self) -> float:
        return self.cosine / math.sqrt(self.square) if self.square else 0.0

    def steered(self, primary: "Evidence", rate: float) -> "Evidence":
        """Steps 3 and 4, for a helper."""
        margin = MARGIN / math.sqrt(self.total_weight)
        if self.z > primary.z + margin:
            move = RISING_SHARE * (self.latest - primary.latest)
        elif self.z < min(primary.z, 0.0) - margin:
            move = self.latest - (primary.latest if primary.z < 0 else 0.0)
        else:
            return self
        bound = math.log(RANGE)
        return self._replace(log_factor=max(-bound, min(self.log_factor + rate * move, bound)))


class State(NamedTuple):
    tasks: dict[str, Evidence]
    wait: int = 0
    """The steps until a validation loss is wanted. Below zero, one is overdue."""
    measurements: int = 0
    idle: int = 0
    """The measurements in a row in which the validation loss had no gradient."""


class Validation(Goal):
    keyword = "validation"

    @staticmethod
    def read(given: Any) -> str | None:
        return None if given is None else str(given)

    def check(self) -> None:
        if self.setting.primary is None:
            raise ValueError(
                f"validation={self.value!r} needs primary=, the name of the training loss that it "
                "is the held-out form of."
            )

    @property
    def tasks(self) -> Collection[str]:
        return [self.value]

    @property
    def required(self) -> Collection[str]:
        return ()

    @property
    def untrained(self) -> Collection[str]:
        return self.tasks

    def extend(self, setting: Setting) -> Setting:
        return dataclasses.replace(super().extend(setting), validation=self.value)

    def start(self, state: State | None, last: LastStep) -> State:
        return state or State({})

    def wants(self, state: State) -> Collection[str]:
        return self.tasks if state.wait <= 0 else ()

    def adjust(self, state: State, draft: Draft, measurement: Measurement | None) -> Draft:
        """Each weight takes its factor, and all are scaled so that sum(w |g|) stays as it was."""
        own = {t: (w, state.tasks[t]) for t, w in draft.weights.items() if self._steers(state, t)}
        steered = {task: w * math.exp(evidence.log_factor) for task, (w, evidence) in own.items()}
        before = sum(abs(w) * evidence.norm for w, evidence in own.values())
        after = sum(abs(w) * state.tasks[task].norm for task, w in steered.items())
        scale = before / after if after else 1.0
        weights = {task: scale * w for task, w in {**draft.weights, **steered}.items()}
        return draft._replace(weights=weights | {self.value: 0.0}, typical=scale * draft.typical)

    def _steers(self, state: State, task: str) -> bool:
        return task in state.tasks and task not in self.setting.excluded

    def advance(self, state: State, step: TakenStep) -> State:
        measurement = step.measurement
        if measurement is None or self.value not in measurement.tasks:
            return state._replace(wait=state.wait - 1)
        norms = measurement.named(measurement.norms)
        gap = min(FIRST_GAP + step.number // 20, STEPS_PER_TASK * len(norms))
        wait, count = gap - 1, state.measurements + 1
        if not (own_norm := norms[self.value]):
            return State(state.tasks, wait, count, state.idle + 1)
        products = measurement.named(measurement.gram[measurement.tasks.index(self.value)])
        fresh = {
            task: state.tasks.get(task, Evidence()).after(products[task] / own_norm / norm, norm)
            for task, norm in norms.items()
            if norm and task not in self.setting.excluded
        }
        tasks = state.tasks | fresh
        primary = tasks.get(str(self.setting.primary), Evidence())
        rate = RATE / math.sqrt(state.measurements + RATE_DELAY)
        fresh.pop(str(self.setting.primary), None)
        return State(tasks | {t: e.steered(primary, rate) for t, e in fresh.items()}, wait, count)

    def warnings(self, state: State) -> dict[str, str]:
        found = {}
        if state.wait < -PATIENCE and not state.measurements:
            found["no validation"] = (
                f"The validation loss {self.value!r} has not come in {PATIENCE} steps, so nothing "
                "steers the coefficients. Add it to the losses when optimizer.wants_validation."
            )
        if state.idle >= IDLE_MEASUREMENTS:
            found["idle validation"] = (
                f"The validation loss {self.value!r} has no gradient on the parameters that the "
                "tasks share, so it cannot steer them. Compute it outside torch.no_grad(), from a "
                "differentiable loss: it is measured, and never trained on."
            )
        return found

    def summary(self, state: State) -> dict[str, Any]:
        factors = {
            task: math.exp(evidence.log_factor)
            for task, evidence in state.tasks.items()
            if task != self.setting.primary
        }
        notes = {
            task: f"{_effect(f)}: ended at {f:.2g} x your coefficient"
            for task, f in factors.items()
        }
        return {"coefficients": factors, "notes": notes, "advice": _advice(factors)}

    def save(self, state: State) -> Any:
        return {
            "primary": self.setting.primary,
            "tasks": saved.rows(state.tasks),
            "counts": list(state[1:]),
        }

    def load(self, stored: Any) -> State | None:
        tasks = saved.records(Evidence, stored["tasks"])
        for evidence in tasks.values():
            saved.positive(min(evidence.total_weight, evidence.norm))
        wait, measurements, idle = (int(saved.number(count)) for count in stored["counts"])
        return (
            State(tasks, wait, measurements, idle)
            if stored["primary"] == self.setting.primary
            else None
        )


def _effect(factor: float) -> str:
    return "helps" if factor > 2 else "harms" if factor < 0.5 else "about right"


def _advice(factors: ByTask) -> str:
    groups = {"more of": "helps", "less of": "harms"}
    named = {w: [t for t, f in factors.items() if _effect(f) == e] for w, e in groups.items()}
    requests = [f"{words} {', '.join(tasks)}" for words, tasks in named.items() if tasks]
    if not factors:
        return "No validation loss has steered the coefficients yet."
    if not requests:
        return "The validation loss found no reason to change your coefficients."
    return f"The validation loss asks for {', and '.join(requests)}."
