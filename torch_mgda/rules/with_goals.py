"""A rule together with the user's goals. The rule weighs its tasks, and each goal adjusts that."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from ..descent.measurement import Measurement, of_tasks
from . import saved
from .absences import Absences
from .adapter import Weighed, checked
from .base import ByTask, Rule, Setting, TakenStep, Weights, reads_gradients
from .budget import is_due_for_goals
from .goals import GOALS
from .goals.base import Draft, LastStep, typical_weight
from .papers.mgda_adapter import adapter_for


class State(NamedTuple):
    rule: Any
    goals: dict[str, Any]
    """Each goal's state, by its keyword."""
    last: LastStep
    weighed: Weighed = Weighed()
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
        self.excluded = self.setting.excluded
        self.adapter = adapter_for(self.rule, self.excluded)
        self.merged = [task for goal in goals for task in goal.merged]
        self.untrained = frozenset(task for goal in goals for task in goal.untrained)

    @property
    def needs_means(self) -> bool:
        return bool(self.goals) or self.adapter.needs_means

    @property
    def reports_only(self) -> bool:
        return self.rule.reports_only and not self.goals

    @property
    def reads_only_norms(self) -> bool:
        return self.rule.reads_only_norms and not any(g.reads_angles for g in self.goals.values())

    @property
    def has_state(self) -> bool:
        return self.adapter.has_state or self._read_gradients

    @property
    def _read_gradients(self) -> bool:
        return any(goal.reads_gradients for goal in self.goals.values())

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
        if is_due_for_goals(step) and self._read_gradients and not reads_gradients(self.rule):
            return True
        by_goal = any(goal.due(state.goals[keyword]) for keyword, goal in self.goals.items())
        return by_goal or self.rule.due(state.rule, step)

    def wanted(self, state: State) -> set[str]:
        """The untrained losses that some goal would now have measured."""
        return {task for k, goal in self.goals.items() for task in goal.wants(state.goals[k])}

    def weigh(self, state: State, measurement: Measurement) -> tuple[Weights, State]:
        if left := state.absences.left(measurement):
            state = self._forgotten(state, left)
        weights, inner = self.adapter.weigh(state.rule, measurement, state.weighed)
        shown = self.adapter.shown(measurement.tasks)
        hidden = tuple(task for task in measurement.tasks if task in self.excluded)
        state = state._replace(rule=inner, weighed=Weighed(shown or state.weighed.shown, hidden))
        return self._adjusted(
            checked(weights, shown, f"{self.rule.name}.weigh"), state, measurement
        )

    def _forgotten(self, state: State, tasks: Collection[str]) -> State:
        shown = tuple(task for task in state.weighed.shown if task not in tasks)
        return state._replace(
            rule=self.rule.forget(state.rule, tasks),
            goals={k: goal.forget(state.goals[k], tasks) for k, goal in self.goals.items()},
            weighed=state.weighed._replace(shown=shown),
        )

    def hold(self, state: State) -> Weights:
        return self._adjusted(self.adapter.hold(state.rule, state.weighed), state, None)[0]

    def _adjusted(
        self, weights: Weights, state: State, measurement: Measurement | None
    ) -> tuple[Weights, State]:
        if not self.goals:
            return weights, state
        own = {task: w for task, w in weights.shared.items() if task not in self.excluded}
        guards = {task: g for task, g in weights.guards.items() if task not in self.excluded}
        draft = Draft(own, typical_weight(own), guards, self.adapter.applies_priority)
        states = {}
        for keyword, goal in self.goals.items():
            states[keyword] = state.goals[keyword]
            if measurement is not None:
                states[keyword] = goal.observe(states[keyword], measurement, draft)
            draft = goal.adjust(states[keyword], draft, measurement)
        heads = weights.heads and self.adapter.adjusted_heads(weights.heads, own, draft.weights)
        weights = dataclasses.replace(
            weights, shared=draft.weights, heads=heads, guards=draft.guards
        )
        if by_goals := {task: w for task, w in draft.weights.items() if task in self.excluded}:
            weights = self.adapter.extended(weights, by_goals)
        return weights, state._replace(goals=states)

    def weigh_layers(
        self, state: State, layers: Measurement, given: ByTask
    ) -> tuple[ByTask, State]:
        """`given` are this step's weights for the other shared parameters."""
        if any(goal.may_starve for goal in self.goals.values()):
            return given, state
        own = of_tasks(layers, self.adapter.shown(layers.tasks))
        weights, inner = self.adapter.weigh_layers(state.rule, own)
        return {**given, **weights}, state._replace(rule=inner)

    def after_step(self, state: State, step: TakenStep) -> State:
        goals = {k: goal.advance(state.goals[k], step) for k, goal in self.goals.items()}
        inner = self.adapter.after_step(state.rule, step)
        last = LastStep(step.means, step.weights)
        return State(inner, goals, last, state.weighed, state.absences.after(step))

    def restarted(self, state: State) -> State:
        return state._replace(rule=self.adapter.restarted(state.rule))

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
            "shown": list(state.weighed.shown),
            "hidden": list(state.weighed.hidden),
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
            Weighed(tuple(ours["shown"]), tuple(ours["hidden"])),
            Absences.read(ours["absences"]),
        )
        return self.carried_over(state)
