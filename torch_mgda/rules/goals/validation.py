"""`validation`: a held-out loss, which is never trained on, steers the helpers' coefficients.

1. At each measurement, take every task's cosine with the validation gradient, and with the primary
   task's training gradient. A *score* is such a cosine's moving average over its root mean square.
2. A helper rises while it agrees with validation and opposes training.
3. It falls while its validation score is below both zero and the primary's, and the more slowly
   the smaller its share of the update is.
4. It does neither until its validation score has once been clear of its noise, in that direction.
5. Its log factor moves by 1.6 / sqrt(n + 8) times the nth evidence, and stays within log(100).
6. All weights are then scaled so that the sum of weight x gradient norm stays as it was.
"""

import dataclasses
import math
from collections.abc import Collection
from typing import Any, NamedTuple

from ...descent.measurement import Measurement
from .. import saved
from ..base import ByTask, Setting, TakenStep
from ..estimate import Estimate
from .base import Draft, Goal, LastStep

DECAY = 0.95  # the share that the past keeps, at each measurement
# In units of 1 / sqrt(the average's total weight), which is up to 1.4 standard errors of a score.
MARGIN = 0.7
CLEAR = 2.6
# A bad guess does its harm early, while late moves mostly follow the validation rows' noise.
RATE, RATE_DELAY = 1.6, 8
RISING_SHARE = 0.5  # of that rate: too much of a helper can replace the primary task
# Early on, every regulariser opposes validation. One that is too small to harm is worth keeping.
HARMFUL_SHARE = 0.5  # of the primary task's gradient norm
RANGE = 100.0  # of a factor, either way
FIRST_GAP, STEPS_PER_TASK = 2, 3  # the gap between measurements, at first and at the most
PATIENCE, IDLE_MEASUREMENTS = 50, 3  # before a loss that never comes, or has no gradient, is named


class Cosine(NamedTuple):
    mean: float = 0.0
    square: float = 0.0
    """The moving averages of a cosine, and of its square."""
    latest: float = 0.0
    """The last value, over the root mean square."""

    def after(self, cosine: float, share: float) -> "Cosine":
        square = self.square + share * (cosine**2 - self.square)
        latest = cosine / math.sqrt(square) if square else 0.0
        return Cosine(self.mean + share * (cosine - self.mean), square, latest)

    @property
    def score(self) -> float:
        return self.mean / math.sqrt(self.square) if self.square else 0.0


class Evidence(NamedTuple):
    """What the measurements say of one task."""

    validation: Cosine = Cosine()
    training: Cosine = Cosine()
    total_weight: float = 0.0
    norm: Estimate = Estimate()
    """Of its gradient."""
    log_factor: float = 0.0
    """On the user's coefficient."""
    may_rise: bool = False
    may_fall: bool = False
    """Whether the evidence for each has ever been clear."""

    def after(self, validation: float, training: float, norm: float) -> "Evidence":
        total_weight = DECAY * self.total_weight + 1
        return self._replace(
            validation=self.validation.after(validation, 1 / total_weight),
            training=self.training.after(training, 1 / total_weight),
            total_weight=total_weight,
            norm=self.norm.after(norm, 1 / total_weight),
        )

    def steered(self, primary: "Evidence", rate: float) -> "Evidence":
        """Steps 2 to 5, for a helper."""
        noise = 1 / math.sqrt(self.total_weight)
        own = self.validation
        baseline = primary.validation if primary.validation.score < 0 else Cosine()
        now = self._replace(
            may_rise=self.may_rise or own.score > CLEAR * noise,
            may_fall=self.may_fall or own.score < baseline.score - CLEAR * noise,
        )
        if now.may_rise and min(own.score, -self.training.score) > MARGIN * noise:
            move = RISING_SHARE * own.latest
        elif now.may_fall and own.score < baseline.score - MARGIN * noise:
            norm = math.exp(self.log_factor) * self.norm.value
            share = norm / max(norm, HARMFUL_SHARE * primary.norm.value)
            move = share * (own.latest - baseline.latest)
        else:
            return now
        bound = math.log(RANGE)
        return now._replace(log_factor=max(-bound, min(self.log_factor + rate * move, bound)))

    @property
    def note(self) -> str:
        if not self.log_factor:
            return "no clear evidence: kept your coefficient"
        factor = math.exp(self.log_factor)
        return f"{_effect(factor)}: ended at {factor:.2g} x your coefficient"


class State(NamedTuple):
    tasks: dict[str, Evidence]
    wait: int = 0
    """The steps until a validation loss is wanted. Below zero, one is overdue."""
    measurements: int = 0
    idle: int = 0
    """The measurements in a row in which the validation loss had no gradient to compare."""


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

    def due(self, state: State) -> bool:
        """From the step's first micro-batch, as the validation loss may come in a later one."""
        return state.wait == 0

    def wants(self, state: State) -> Collection[str]:
        return self.tasks if state.wait <= 0 else ()

    def adjust(self, state: State, draft: Draft, measurement: Measurement | None) -> Draft:
        """Each weight takes its factor, and all are scaled so that sum(w |g|) stays as it was."""
        own = {t: (w, state.tasks[t]) for t, w in draft.weights.items() if self._steers(state, t)}
        steered = {task: w * math.exp(evidence.log_factor) for task, (w, evidence) in own.items()}
        before = sum(abs(w) * evidence.norm.value for w, evidence in own.values())
        after = sum(abs(w) * state.tasks[task].norm.value for task, w in steered.items())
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
        if not norms[self.value] or len(norms) == 1:
            return State(state.tasks, wait, count, state.idle + 1)
        primary = str(self.setting.primary)
        validation, training = (_cosines(measurement, task) for task in (self.value, primary))
        fresh = {
            task: state.tasks.get(task, Evidence()).after(validation[task], training[task], norm)
            for task, norm in norms.items()
            if norm and task not in self.setting.excluded
        }
        tasks, rate = state.tasks | fresh, RATE / math.sqrt(state.measurements + RATE_DELAY)
        for helper in fresh.keys() - {primary}:
            tasks[helper] = fresh[helper].steered(tasks.get(primary, Evidence()), rate)
        return State(tasks, wait, count)

    def forget(self, state: State, tasks: Collection[str]) -> State:
        return state._replace(tasks={t: e for t, e in state.tasks.items() if t not in tasks})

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
                "differentiable and finite loss, and pass it whenever optimizer.wants_validation: "
                "it is measured, and never trained on."
            )
        return found

    def summary(self, state: State) -> dict[str, Any]:
        factors = {
            task: math.exp(evidence.log_factor)
            for task, evidence in state.tasks.items()
            if task != self.setting.primary
        }
        notes = {task: state.tasks[task].note for task in factors}
        return {"coefficients": factors, "notes": notes, "advice": _advice(factors)}

    def save(self, state: State) -> Any:
        return {
            "primary": self.setting.primary,
            "tasks": saved.rows(state.tasks),
            "counts": list(state[1:]),
        }

    def load(self, stored: Any) -> State | None:
        tasks = {task: _read(*row) for task, row in stored["tasks"].items()}
        wait, measurements, idle = (int(saved.number(count)) for count in stored["counts"])
        return (
            State(tasks, wait, measurements, idle)
            if stored["primary"] == self.setting.primary
            else None
        )


def _cosines(measurement: Measurement, task: str) -> dict[str, float]:
    """Each gradient's with that task's; 0 where either is zero or missing."""
    if task not in measurement.tasks:
        return dict.fromkeys(measurement.tasks, 0.0)
    row, norms = measurement.tasks.index(task), measurement.norms
    return measurement.named((measurement.gram[row] / norms[row] / norms).nan_to_num(0, 0, 0))


def _read(validation: Any, training: Any, total_weight: Any, norm: Any, *rest: Any) -> Evidence:
    cosines = [
        Cosine(saved.number(mean), saved.not_negative(square), saved.number(latest))
        for mean, square, latest in (validation, training)
    ]
    log_factor, may_rise, may_fall = rest
    return Evidence(
        cosines[0],
        cosines[1],
        saved.positive(total_weight),
        Estimate.read(norm),
        saved.number(log_factor),
        bool(may_rise),
        bool(may_fall),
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
        return "The validation loss found no clear reason to change your coefficients."
    return f"The validation loss asks for {', and '.join(requests)}."
