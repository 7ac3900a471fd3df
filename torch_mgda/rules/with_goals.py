"""A rule together with the user's goals. The rule weighs its tasks, and each goal adjusts that."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from ..descent.measurement import Measurement, of_tasks
from . import saved
from .absences import Absences
from .base import ByTask, Rule, Setting, TakenStep, Weights, reads_gradients
from .budget import is_due_for_goals
from .goals import GOALS
from .goals.base import Draft, LastStep, typical_weight
from .older import traits
from .older.weights import with_layers_extended


class State(NamedTuple):
    rule: Any
    goals: dict[str, Any]
    """Each goal's state, by its keyword."""
    last: LastStep
    shown: tuple[str, ...] = ()
    """The tasks that the rule last weighed."""
    hidden: tuple[str, ...] = ()
    """Those that were excluded from that measurement."""
    absences: Absences = Absences()


class Goals:
    """Like a rule, it never changes, and has functions of a state."""

    def __init__(self, rule: Rule, optimizer: Setting, **given: Any) -> None:
        """`optimizer` describes only the wrapped optimizer. `given` are the goals, by keyword."""
        self.values = {kind.keyword: kind.read(given.get(kind.keyword)) for kind in GOALS}
        goals = [kind(value) for kind in GOALS if (value := self.values[kind.keyword])]
        self.optimizer = self.setting = optimizer
        for goal in goals:
            self.setting = goal.extend(self.setting)
        self.goals = {g.keyword: dataclasses.replace(g, setting=self.setting) for g in goals}
        self._check_roles()
        self.given, self.rule = rule, rule.configure(self.setting) if goals else rule
        self.excluded, self.traits = self.setting.excluded, traits.traits_of(self.rule)
        self.merged = [task for goal in goals for task in goal.merged]
        self.untrained = frozenset(task for goal in goals for task in goal.untrained)
        self.needs_means = bool(goals) or not self.traits.is_older
        self.reports_only = self.rule.reports_only and not goals
        self.reads_only_norms = self.rule.reads_only_norms and self.setting.primary is None
        self.rule_reads_gradients = reads_gradients(self.rule)
        self._goals_read_gradients = any(goal.reads_gradients for goal in goals)
        self.has_state = self.traits.has_state or self._goals_read_gradients or bool(self.untrained)

    def changed(self, **goals: Any) -> "Goals":
        return Goals(self.given, self.optimizer, **self.values | goals)

    def _check_roles(self) -> None:
        for goal in self.goals.values():
            goal.check()
        for first, second in itertools.combinations(reversed(self.goals.values()), 2):
            if both := sorted({*first.tasks} & {*second.tasks}):
                raise ValueError(
                    f"{both} is named in both {first.keyword} and {second.keyword}. Keep only one."
                )

    def check_names(self, tasks: Collection[str]) -> None:
        """`tasks` are all that have been seen."""
        for keyword, goal in reversed(self.goals.items()):
            if unknown := [name for name in goal.required if name not in tasks]:
                raise ValueError(
                    f"{keyword} names {unknown}, but the losses are {list(tasks)}. Correct the "
                    "spelling. If such a loss comes only later, pass 0.0 for it until then."
                )
        if self.excluded.issuperset(tasks):
            raise ValueError(
                f"No task is left to minimise: each of {list(tasks)} is limited, fixed or switched "
                "off. Leave at least one without such a role."
            )

    # The rest mirror the methods of `Rule`.

    def init(self) -> State:
        return self.carried_over(State(self.rule.init(), {}, LastStep({}, {})))

    def carried_over(self, state: State) -> State:
        """A state that was made under other goals, made fit for these."""
        goals = {k: goal.start(state.goals.get(k), state.last) for k, goal in self.goals.items()}
        return state._replace(goals=goals)

    def due(self, state: State, step: int) -> bool:
        if self._goals_read_gradients and not self.rule_reads_gradients and is_due_for_goals(step):
            return True
        by_goal = any(goal.due(state.goals[keyword]) for keyword, goal in self.goals.items())
        return by_goal or self.rule.due(state.rule, step)

    def wanted(self, state: State) -> set[str]:
        """The untrained losses that some goal would now have measured."""
        return {task for k, goal in self.goals.items() for task in goal.wants(state.goals[k])}

    def weigh(self, state: State, measurement: Measurement) -> tuple[Weights, State]:
        if left := state.absences.left(measurement):
            state = self._forgotten(state, left)
        shown = tuple(task for task in measurement.tasks if task not in self.excluded)
        hidden = tuple(task for task in measurement.tasks if task in self.excluded)
        if self.traits.is_older:
            weights, inner = self.rule.weigh(state.rule, measurement)
        elif shown:
            weights, inner = self.rule.weigh(state.rule, of_tasks(measurement, shown))
        else:  # the step has only tasks that a goal weighs
            weights = self.rule.hold(state.rule) if self._can_hold(state) else Weights({})
            inner = state.rule
        weights = _checked(weights, shown, f"{self.rule.name}.weigh")
        state = state._replace(rule=inner, shown=shown or state.shown, hidden=hidden)
        return self._adjusted(weights, state, measurement)

    def _forgotten(self, state: State, tasks: Collection[str]) -> State:
        return state._replace(
            rule=self.rule.forget(state.rule, tasks),
            goals={k: goal.forget(state.goals[k], tasks) for k, goal in self.goals.items()},
            shown=tuple(task for task in state.shown if task not in tasks),
        )

    def _can_hold(self, state: State) -> bool:
        return bool(state.shown) and type(self.rule).hold is not Rule.hold

    def hold(self, state: State) -> Weights:
        needed = () if self.traits.is_older else state.shown
        weights = _checked(self.rule.hold(state.rule), needed, f"{self.rule.name}.hold")
        if state.hidden and not self.traits.is_older:
            # A task that has been switched on again needs no measurement of its own.
            again = {*state.hidden} - self.excluded - weights.shared.keys()
            weights = _extended(weights, dict.fromkeys(again, typical_weight(weights.shared)))
        return self._adjusted(weights, state, None)[0]

    def _adjusted(
        self, weights: Weights, state: State, measurement: Measurement | None
    ) -> tuple[Weights, State]:
        if not self.goals:
            return weights, state
        own = {task: w for task, w in weights.shared.items() if task not in self.excluded}
        guards = {task: g for task, g in weights.guards.items() if task not in self.excluded}
        draft, states = Draft(own, typical_weight(own), guards, self.traits.is_older), {}
        for keyword, goal in self.goals.items():
            states[keyword] = state.goals[keyword]
            if measurement is not None:
                states[keyword] = goal.observe(states[keyword], measurement, draft)
            draft = goal.adjust(states[keyword], draft, measurement)
        heads = weights.heads
        if heads is not None and not self.traits.is_older:  # the goals act on the heads too
            heads = {
                t: w * draft.weights[t] / own[t] if own.get(t) else w for t, w in heads.items()
            }
        weights = dataclasses.replace(
            weights, shared=draft.weights, heads=heads, guards=draft.guards
        )
        by_goals = {task: w for task, w in draft.weights.items() if task in self.excluded}
        return _extended(weights, by_goals), state._replace(goals=states)

    def weigh_layers(
        self, state: State, layers: Measurement, given: ByTask
    ) -> tuple[ByTask, State]:
        """`given` are this step's weights for the other shared parameters."""
        if self.setting.primary is not None:  # a helper's weight is small on purpose
            return given, state
        own = [task for task in layers.tasks if task not in self.excluded]
        weights, inner = traits.weigh_layers(self.rule, state.rule, of_tasks(layers, own))
        return {**given, **weights}, state._replace(rule=inner)

    def after_step(self, state: State, step: TakenStep) -> State:
        goals = {k: goal.advance(state.goals[k], step) for k, goal in self.goals.items()}
        inner = self.rule.after_step(state.rule, self._as_shown(step))
        last = LastStep(step.means, step.weights)
        return State(inner, goals, last, state.shown, state.hidden, state.absences.after(step))

    def _as_shown(self, step: TakenStep) -> TakenStep:
        if not self.excluded or self.traits.is_older:
            return step

        def own(values: ByTask) -> dict[str, float]:
            return {task: value for task, value in values.items() if task not in self.excluded}

        measurement = step.measurement
        tasks = (
            [task for task in measurement.tasks if task not in self.excluded] if measurement else []
        )
        return step._replace(
            losses=own(step.losses),
            means=own(step.means),
            weights=own(step.weights),
            measurement=of_tasks(measurement, tasks) if measurement and tasks else None,
        )

    def restarted(self, state: State) -> State:
        return state._replace(rule=traits.restarted(self.rule, state.rule))

    def warnings(self, state: State, step: int) -> Mapping[str, str]:
        found = self.rule.warnings(state.rule, step)
        for keyword, goal in self.goals.items():
            found = {**found, **goal.warnings(state.goals[keyword])}
        return found

    def summaries(self, state: State) -> list[dict[str, Any]]:
        return [goal.summary(state.goals[keyword]) for keyword, goal in self.goals.items()]

    def save(self, state: State) -> dict[str, Any]:
        ours = {
            "goals": {k: goal.save(state.goals[k]) for k, goal in self.goals.items()},
            "last": [dict(values) for values in state.last],
            "shown": list(state.shown),
            "hidden": list(state.hidden),
            "absences": [dict(counts) for counts in state.absences],
        }
        return {"state": self.rule.save(state.rule), "goal_state": ours}

    def load(self, stored: dict[str, Any]) -> State:
        ours = stored["goal_state"]
        goals = {k: self.goals[k].load(own) for k, own in ours["goals"].items() if k in self.goals}
        last = LastStep._make(map(saved.numbers, ours["last"]))
        state = State(
            self.rule.load(stored["state"]),
            goals,
            last,
            tuple(ours["shown"]),
            tuple(ours["hidden"]),
            Absences.read(ours["absences"]),
        )
        return self.carried_over(state)


def _extended(weights: Weights, more: ByTask) -> Weights:
    """With these tasks' weights, on every parameter."""
    if not more:
        return weights
    heads = None if weights.heads is None else {**weights.heads, **more}
    weights = dataclasses.replace(weights, shared={**weights.shared, **more}, heads=heads)
    return with_layers_extended(weights, more)


def _checked(weights: Weights, tasks: Collection[str], source: str) -> Weights:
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
