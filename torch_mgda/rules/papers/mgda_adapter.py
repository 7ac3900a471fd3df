"""How `MGDA` and `Auto` are run beside the goals. They leave out excluded tasks by themselves."""

import dataclasses
from typing import Any

from ...descent.measurement import Measurement
from ..adapter import Adapter, Weighed, checked
from ..base import ByTask, Rule, TakenStep, Weights
from .auto import Auto
from .mgda import MGDA
from .mgda_weights import extras_of


def adapter_for(rule: Rule, excluded: frozenset[str]) -> Adapter:
    return MGDAAdapter(rule, excluded) if isinstance(rule, MGDA) else Adapter(rule, excluded)


class MGDAAdapter(Adapter):
    rule: MGDA
    weighs_shared_only = applies_priority = loads_unnamed_state = True
    needs_means = False

    def __init__(self, rule: MGDA, excluded: frozenset[str]) -> None:
        super().__init__(rule, excluded)
        heads = rule.heads if isinstance(rule, Auto) and rule.remembers else None
        method = "own" if callable(rule.method) else rule.method
        normalize = rule.normalize if isinstance(rule.normalize, str) else "numbers"
        stateful = rule.normalize == "decrease" or hasattr(rule.method, "state_dict")
        self.remembers = heads is not None
        self.has_state = stateful or rule.every != 1 or self.remembers
        self.needs_exact_heads = heads == "curvature"
        self.variant = f"method={method}, normalize={normalize}, rescale={rule.rescale}"
        self.variant += f", heads={heads}" if self.remembers else ""

    def weigh(self, state: Any, measurement: Measurement, last: Weighed) -> tuple[Weights, Any]:
        return self.rule.weigh(state, measurement)

    def hold(self, state: Any, last: Weighed) -> Weights:
        """It may drop a task, to have it measured."""
        return checked(self.rule.hold(state), (), f"{self.rule.name}.hold")

    def extended(self, weights: Weights, more: ByTask) -> Weights:
        weights = super().extended(weights, more)
        layers = [(positions, {**own, **more}) for positions, own in extras_of(weights).layers]
        return dataclasses.replace(extras_of(weights), layers=layers) if layers else weights

    def adjusted_heads(self, heads: ByTask, before: ByTask, after: ByTask) -> ByTask:
        return heads

    def weigh_layers(self, state: Any, layers: Measurement) -> tuple[ByTask, Any]:
        return self.rule.weigh_layers(state, layers)

    def after_step(self, state: Any, step: TakenStep) -> Any:
        return self.rule.after_step(state, step)

    def restarted(self, state: Any) -> Any:
        """`auto` then measures often again."""
        return self.rule.restart(state) if isinstance(self.rule, Auto) else state
