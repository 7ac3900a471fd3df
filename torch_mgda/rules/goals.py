"""A rule together with what the user asks of it. This is all that `training/` sees of rules."""

import dataclasses
from typing import Any

from ..descent.measurement import Measurement
from .base import ByTask, Rule, Weights
from .mgda import MGDA
from .priority import Priority, read_priority

NAMES = ("priority",)


class Goals:
    """Like a rule, it never changes."""

    def __init__(self, rule: Rule, priority: Priority | None = None) -> None:
        self.given, self.priority = rule, read_priority(priority)
        self.rule = rule._with_priority(self.priority)
        # `Rule` explains these.
        self.remembers, self.has_state = rule._remembers, rule._has_state
        self.sums_outside, self.needs_exact_heads = rule._sums_outside, rule._needs_exact_heads
        self.variant, self.reads_older_state = rule._variant, isinstance(rule, MGDA)

    def as_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in NAMES}

    def changed(self, **goals: Any) -> "Goals":
        return Goals(self.given, **self.as_dict() | goals)

    def init(self) -> Any:
        return self.rule.init()

    def due(self, state: Any, step: int) -> bool:
        return self.rule.due(state, step)

    def weigh(self, state: Any, measurement: Measurement) -> tuple[Weights, Any]:
        weights, state = self.rule.weigh(state, measurement)
        return _checked(weights, measurement, self.rule), state

    def weigh_part(self, state: Any, part: Measurement) -> tuple[ByTask, Any]:
        return self.rule._weigh_part(state, part)

    def hold(self, state: Any) -> Weights:
        return self.rule.hold(state)

    def advance(self, state: Any, losses: ByTask) -> Any:
        return self.rule.advance(state, losses)

    def restart(self, state: Any) -> Any:
        return self.rule._restart(state)

    def save(self, state: Any) -> dict[str, Any]:
        return {"state": self.rule.save(state)}

    def load(self, saved: dict[str, Any]) -> Any:
        return self.rule.load(saved["state"])


def _checked(weights: Weights, measurement: Measurement, rule: Rule) -> Weights:
    if not isinstance(weights, Weights):
        raise TypeError(f"{rule.name}.weigh must return (Weights(...), state), not {weights!r}.")
    for given in (weights.shared, weights.shared if weights.heads is None else weights.heads):
        if missing := [task for task in measurement.tasks if task not in given]:
            raise ValueError(f"{rule.name}.weigh gave no weight for {missing}. Give each task one.")
    return dataclasses.replace(weights, shared={t: float(w) for t, w in weights.shared.items()})
