"""How a rule is run beside the goals: it is shown only the tasks that no goal weighs."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

from ..descent.measurement import Measurement, of_tasks
from .base import ByTask, Rule, TakenStep, Weights
from .goals.base import typical_weight


class Weighed(NamedTuple):
    """The tasks of the last measurements."""

    shown: tuple[str, ...] = ()
    """Those that the rule last weighed."""
    hidden: tuple[str, ...] = ()
    """Those that were excluded from the last."""


class Adapter:
    """For any rule on the public interface. `papers/mgda_adapter.py` has the one subclass."""

    weighs_shared_only = False
    """Whether heads, and tensors outside the optimizer, take weights of their own."""
    applies_priority = False
    needs_means = True
    """Whether it reads `TakenStep.means`."""
    loads_unnamed_state = False
    """The first releases did not store the rule's name."""
    remembers = True
    """Whether a step's weights depend on earlier steps, so that the steps must be alike: a shared
    parameter then stays shared, and scaled micro-batches count as averaged."""
    has_state = True
    needs_exact_heads = True
    """Whether `head_norms` must be those of the gradients' mean over the ranks."""
    variant = ""
    """The options without which a stored state would mean something else."""

    def __init__(self, rule: Rule, excluded: frozenset[str]) -> None:
        self.rule = rule
        self.excluded = excluded

    def shown(self, tasks: Collection[str]) -> tuple[str, ...]:
        return tuple(task for task in tasks if task not in self.excluded)

    def weigh(self, state: Any, measurement: Measurement, last: Weighed) -> tuple[Weights, Any]:
        if shown := self.shown(measurement.tasks):
            return self.rule.weigh(state, of_tasks(measurement, shown))
        can_hold = last.shown and type(self.rule).hold is not Rule.hold
        return self.rule.hold(state) if can_hold else Weights({}), state

    def hold(self, state: Any, last: Weighed) -> Weights:
        weights = checked(self.rule.hold(state), last.shown, f"{self.rule.name}.hold")
        # A task that has been switched on again needs no measurement of its own.
        if last.hidden and (again := {*last.hidden} - self.excluded - weights.shared.keys()):
            return self.extended(weights, dict.fromkeys(again, typical_weight(weights.shared)))
        return weights

    def extended(self, weights: Weights, more: ByTask) -> Weights:
        """With these tasks' weights, on every parameter."""
        heads = None if weights.heads is None else {**weights.heads, **more}
        return dataclasses.replace(weights, shared={**weights.shared, **more}, heads=heads)

    def adjusted_heads(self, heads: ByTask, before: ByTask, after: ByTask) -> ByTask:
        """The goals have changed the shared weights, and act on the heads too."""
        return {t: w * after[t] / before[t] if before.get(t) else w for t, w in heads.items()}

    def weigh_layers(self, state: Any, layers: Measurement) -> tuple[ByTask, Any]:
        """The weights for shared layers to which `weigh`, which gave `state`, left no gradient."""
        return self.rule.weigh(state, layers)[0].shared, state

    def after_step(self, state: Any, step: TakenStep) -> Any:
        return self.rule.after_step(state, self._as_shown(step) if self.excluded else step)

    def _as_shown(self, step: TakenStep) -> TakenStep:
        def own(values: ByTask) -> dict[str, float]:
            return {task: values[task] for task in self.shown(values)}

        measurement = step.measurement
        tasks = self.shown(measurement.tasks) if measurement else ()
        return step._replace(
            losses=own(step.losses),
            means=own(step.means),
            weights=own(step.weights),
            measurement=of_tasks(measurement, tasks) if measurement and tasks else None,
        )

    def restarted(self, state: Any) -> Any:
        """The state after the model or the tasks have changed."""
        return state


def checked(weights: Weights, tasks: Collection[str], source: str) -> Weights:
    if not isinstance(weights, Weights):
        raise TypeError(f"{source} must return its weights as Weights(...), not {weights!r}.")
    missing = [task for task in tasks if task not in weights.shared]
    if weights.heads is not None:
        missing += [task for task in weights.shared if task not in weights.heads]
    if missing:
        raise ValueError(
            f"{source} gave no weight for {missing}. Give each task one, in shared and in any "
            "heads. To leave a task out, give it 0."
        )
    if {*map(type, weights.shared.values())} <= {float}:
        return weights
    return dataclasses.replace(weights, shared={t: float(w) for t, w in weights.shared.items()})
