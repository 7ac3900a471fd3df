"""A rule together with what the user asks of it. This is all that `training/` sees of rules.

The rule weighs the *balanced* tasks. It is told to leave out the rest by a priority of zero, and
they get their weights here: nothing if they are switched off, or that of `fixed` or of `limits`.
"""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from ..descent.measurement import Measurement
from . import limits as limiting
from . import primary as helping
from . import saved
from .base import ByTask, Rule, Weights
from .fixed import read_fixed, typical_weight
from .limits import Control, Limits, read_limits
from .mgda import MGDA
from .primary import Agreement
from .priority import Priority, read_priority, switched_on

NAMES = ("priority", "limits", "fixed", "primary")
NUMBERS = ("losses", "weights", "sizes", "lengths")


class State(NamedTuple):
    rule: Any
    losses: ByTask
    weights: ByTask
    """Both are those of the last step. A new limit starts from them."""
    sizes: ByTask
    """The tasks' average losses, without their signs. They are kept only under limits."""
    lengths: ByTask
    """Of the limited losses' gradients."""
    controls: dict[str, Control]
    agreement: dict[str, Agreement]


class Goals:
    """Like a rule, it never changes, and has functions of a state."""

    def __init__(
        self,
        rule: Rule,
        priority: Priority | None = None,
        limits: Limits | None = None,
        fixed: Iterable[Any] | None = None,
        primary: Any = None,
    ) -> None:
        self.priority, self.limits = read_priority(priority), read_limits(limits)
        self.fixed, self.primary = read_fixed(fixed), None if primary is None else str(primary)
        self._check_roles()
        left_out = self.priority | dict.fromkeys([*self.limits, *self.fixed], 0.0)
        self.apart = frozenset(task for task, value in left_out.items() if not value)
        """All but the balanced tasks."""
        self.given, self.rule = rule, rule._with_priority(left_out)
        # `Rule` explains these.
        self.remembers, self.variant = rule._remembers, rule._variant
        self.has_state = rule._has_state or bool(self.limits or self.primary)
        self.sums_outside, self.needs_exact_heads = rule._sums_outside, rule._needs_exact_heads
        self.only_looks = self.rule._only_looks and self.primary is None
        self.reads_older_state = isinstance(rule, MGDA)

    def as_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in NAMES}

    def changed(self, **goals: Any) -> "Goals":
        return Goals(self.given, **self.as_dict() | goals)

    # The names.

    def _roles(self) -> dict[str, Collection[str]]:
        primary = [] if self.primary is None else [self.primary]
        return {"limits": self.limits, "fixed": self.fixed, "primary": primary}

    def _check_roles(self) -> None:
        # Only the primary task may have a priority too, if that does not switch it off.
        ranked = [t for t, value in self.priority.items() if t != self.primary or not value]
        roles = self._roles() | {"priority": ranked}
        for first, second in itertools.combinations(roles, 2):
            if both := sorted({*roles[first]} & {*roles[second]}):
                raise ValueError(f"{both} is named in both {first} and {second}. Keep only one.")

    def check_names(self, tasks: Collection[str], more_may_come: bool = False) -> None:
        """`tasks` are all that have been seen. More may come at first, if they take turns."""
        if more_may_come and not {*tasks} <= {*self.limits, *self.fixed}:
            return
        for role, names in self._roles().items():
            if unknown := [name for name in names if name not in tasks]:
                raise ValueError(
                    f"{role} names {unknown}, but the losses are {list(tasks)}. Correct the "
                    "spelling. If such a loss comes only later, pass 0.0 for it until then."
                )
        if self.apart.issuperset(tasks):
            raise ValueError(
                f"No task is left to minimise: each of {list(tasks)} is limited, fixed or switched "
                "off. Leave at least one without such a role."
            )

    # As in `Rule`.

    def init(self) -> State:
        return State(self.rule.init(), {}, {}, {}, {}, {}, {})

    def due(self, state: State, step: int) -> bool:
        return self.rule.due(state.rule, step)

    def weigh(self, state: State, measurement: Measurement) -> tuple[Weights, State]:
        shown, agreement = measurement, state.agreement
        if self.primary is not None:
            # Helpers need not descend, so the rule is shown no conflict that it would resolve.
            shown = dataclasses.replace(measurement, gram=measurement.gram.diagonal().diag())
            agreement = helping.updated_agreement(agreement, self.primary, measurement)
        weights, inner = self.rule.weigh(state.rule, shown)
        weights = _checked(
            weights, switched_on(measurement.tasks, dict.fromkeys(self.apart, 0)), self.rule
        )
        state = state._replace(rule=inner, agreement=agreement)
        if self.limits:
            balanced, typical = self._balanced(weights, state)
            lengths = limiting.updated_lengths(
                state.lengths, self.limits, measurement, balanced, typical
            )
            state = state._replace(lengths=lengths)
        first = {} if state.losses else measurement.named(measurement.losses)
        return self._completed(weights, state, first, measurement), state

    def hold(self, state: State) -> Weights:
        return self._completed(_checked(self.rule.hold(state.rule), [], self.rule), state, {}, None)

    def advance(self, state: State, losses: ByTask, weights: Weights) -> State:
        """`weights` are those that the step took."""
        inner, sizes, controls = self.rule.advance(state.rule, losses), {}, {}
        if self.limits:
            sizes, controls = self._sizes(state, losses), self._controls(state, losses)
            for task in filter(losses.get, sizes):
                sizes[task] += (1 - limiting.LOSS_DECAY) * (abs(losses[task]) - sizes[task])
            for task in controls.keys() & losses.keys():
                scales = self._scales(task, weights, state, sizes)
                controls[task] = controls[task].after(losses[task], self.limits[task], *scales)
        return state._replace(
            rule=inner, losses=losses, weights=weights.shared, sizes=sizes, controls=controls
        )

    def weigh_part(self, state: State, part: Measurement, given: ByTask) -> tuple[ByTask, State]:
        """`given` are this step's weights for the other shared parameters."""
        if self.primary is not None:  # a helper's weight is small on purpose
            return given, state
        weights, inner = self.rule._weigh_part(state.rule, part)
        return {**given, **weights}, state._replace(rule=inner)

    def restart(self, state: State) -> State:
        return state._replace(rule=self.rule._restart(state.rule))

    def warnings(self, state: State, step: int) -> dict[str, str]:
        """By topic. Each is to be given once."""
        found = self.rule._warnings(state.rule, step) if self.primary is None else {}
        return found | limiting.warnings_of(state.controls, self.limits) if self.limits else found

    def at_limits(self, state: State) -> tuple[list[str], list[str]]:
        """The losses whose limit binds, and those whose limit is out of reach."""
        controls = self._controls(state, {}).items()
        binding = [task for task, control in controls if control.binds(self.limits[task])]
        return binding, [task for task, control in controls if control.out_of_reach]

    def save(self, state: State) -> dict[str, Any]:
        ours: dict[str, Any] = {name: dict(getattr(state, name)) for name in NUMBERS}
        ours |= {"controls": saved.rows(state.controls), "agreement": saved.rows(state.agreement)}
        return {"state": self.rule.save(state.rule), "goal_state": ours}

    def load(self, stored: dict[str, Any]) -> State:
        ours = stored["goal_state"]
        losses, weights, sizes, lengths = (saved.numbers(ours[name]) for name in NUMBERS)
        controls = saved.records(Control, ours["controls"])
        agreement = saved.records(Agreement, ours["agreement"] if self.primary is not None else {})
        return State(
            self.rule.load(stored["state"]), losses, weights, sizes, lengths, controls, agreement
        )

    # The weights of the tasks that are not balanced.

    def _completed(
        self, weights: Weights, state: State, first: ByTask, measurement: Measurement | None
    ) -> Weights:
        """`first` are the losses of the first step, before which there are none in `state`."""
        if not self.apart and self.primary is None:
            return weights
        balanced, typical = self._balanced(weights, state)
        if self.primary is not None and measurement is not None:
            balanced = helping.descending(balanced, self.primary, measurement)
        weights = dataclasses.replace(weights, shared=balanced, _typical=typical)
        apart = dict.fromkeys(self.apart, 0.0) | dict.fromkeys(self.fixed, typical)
        for task, control in self._controls(state, first).items():
            scales = self._scales(task, weights, state, self._sizes(state, first))
            apart[task] = control.weight(self.limits[task], *scales)
        return dataclasses.replace(
            weights,
            shared=balanced | apart,
            heads=None if weights.heads is None else {**weights.heads, **apart},
            _parts=[(places, {**part, **apart}) for places, part in weights._parts],
            _ceilings={t: pair for t, pair in weights._ceilings.items() if t not in self.apart},
        )

    def _balanced(self, weights: Weights, state: State) -> tuple[dict[str, float], float]:
        """Those tasks' weights, and the typical one."""
        balanced = {task: w for task, w in weights.shared.items() if task not in self.apart}
        return helping.as_helpers(balanced, state.agreement), typical_weight(balanced) or 1.0

    def _scales(
        self, task: str, weights: Weights, state: State, sizes: ByTask
    ) -> tuple[float, float]:
        """The last two arguments of `Control.weight`."""
        typical, length = weights._typical or 1.0, state.lengths.get(task)
        return self._others(
            weights.shared, sizes
        ) or typical, typical / length if length else math.inf

    def _others(self, weights: ByTask, sizes: ByTask) -> float:
        return sum(abs(w) * sizes.get(t, 0) for t, w in weights.items() if t not in self.apart)

    def _sizes(self, state: State, new: ByTask) -> dict[str, float]:
        starts = {task: abs(loss) for task, loss in {**new, **state.losses}.items()}
        return starts | dict(state.sizes)

    def _controls(self, state: State, new: ByTask) -> dict[str, Control]:
        controls = {task: state.controls[task] for task in self.limits if task in state.controls}
        losses = {**new, **state.losses}
        for task in [task for task in self.limits if task in losses and task not in controls]:
            others = self._others(state.weights, self._sizes(state, new))
            weight = abs(state.weights.get(task, 0))
            controls[task] = Control.starting_at(losses[task], self.limits[task], weight, others)
        return controls


def _checked(weights: Weights, tasks: list[str], rule: Rule) -> Weights:
    if not isinstance(weights, Weights):
        raise TypeError(f"{rule.name} must return its weights as Weights(...), not {weights!r}.")
    for given in (weights.shared, weights.shared if weights.heads is None else weights.heads):
        if missing := [task for task in tasks if task not in given]:
            raise ValueError(f"{rule.name}.weigh gave no weight for {missing}. Give each task one.")
    if all(type(weight) is float for weight in weights.shared.values()):
        return weights
    return dataclasses.replace(weights, shared={t: float(w) for t, w in weights.shared.items()})
