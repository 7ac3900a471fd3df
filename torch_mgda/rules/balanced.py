"""The rule of `balanced`: the user's own sum, with a repair for losses that are far out of scale.

`repair.py` has the formulas. This file decides when the weights follow them.
"""

import dataclasses
import functools
import math
import numbers
import statistics
from collections.abc import Collection
from typing import Any, Literal

from ..descent.measurement import Measurement, of_tasks
from ..support.wording import rounded
from . import repair, saved
from .base import Guard, Rule, Setting, TakenStep, Weights
from .budget import Budget, Every, check_every
from .estimate import SETTLED
from .gradient_stats import GradientStats

RISE = 0.15  # of a log weight, in one step
JUMP = 10.0  # times a gradient's peak, or a loss's usual deviation
OFFSET_DECAY = 0.98  # at each measurement
ANNOUNCED = 3.0  # a repair by more than this factor gets a warning


@dataclasses.dataclass(frozen=True)
class State:
    stats: dict[str, GradientStats] = dataclasses.field(default_factory=dict)
    logs: dict[str, float] = dataclasses.field(default_factory=dict)
    """Each task's log weight."""
    targets: dict[str, float] = dataclasses.field(default_factory=dict)
    """The log weights that they are rising to."""
    floors: dict[str, float] = dataclasses.field(default_factory=dict)
    """The log weights under which no guard takes them."""
    budget: Budget = dataclasses.field(default_factory=Budget)
    measures_new: bool = True
    """Whether the budget has room to measure a new task at once."""
    batches: int = 1
    """As in the last `TakenStep`."""
    bound: float = math.inf
    """With a number for `within`, the largest log weight."""
    offset: float = 0.0
    """On all log weights. It fades, and only spares a run of release 0.3 a jump in their scale."""

    @property
    def lowest_log(self) -> float:
        """That of a task of which nothing is known, so that it keeps its ratio to the largest."""
        return min([0.0, *self.logs.values()])

    @functools.cached_property
    def guards(self) -> dict[str, Guard]:
        """For each raised weight. A micro-batch is cut only if its whole batch would be."""
        guards = {}
        for task, floor in self.floors.items():
            if (raised := self.logs[task] - floor) > 0:
                stats = self.stats[task]
                center = statistics.median(stats.losses)
                deviation = statistics.median(abs(loss - center) for loss in stats.losses)
                norm = stats.peak * math.exp(-raised if floor else 0.0)
                threshold = JUMP * self.batches * max(deviation, norm)
                guards[task] = Guard(center, threshold, threshold, math.exp(-raised))
        return guards

    @functools.cached_property
    def announcement(self) -> str:
        """Empty until a repair has moved two weights well apart, on more than a first look."""
        known = [task for task in self.floors if len(self.stats[task].norms) >= SETTLED]
        if not known or _widest({task: self.logs[task] for task in self.floors})[2] <= ANNOUNCED:
            return ""
        small, _, factor = _widest({task: self.targets[task] for task in self.floors})
        large = max(self.floors, key=lambda task: self.stats[task].peak)
        ratio = rounded(self.stats[large].peak / self.stats[small].peak)
        return (
            f"The gradient of {large!r} is about {ratio} times that of {small!r}. So balanced is "
            f"raising the coefficient of {small!r}, relative to that of {large!r}, by "
            f"{rounded(factor)} times so far. To keep your own coefficients, pass "
            f"fixed=[{small!r}] for that loss, or within=1 for all."
        )

    @functools.cached_property
    def weights(self) -> Weights:
        return Weights(
            {task: math.exp(log) for task, log in self.logs.items()},
            default=None if self.measures_new else math.exp(self.lowest_log),
            guards=self.guards,
            notes={t: "at bound" for t, log in self.logs.items() if abs(log) >= self.bound > 0},
        )


@dataclasses.dataclass(frozen=True)
class Balanced(Rule):
    """The rule of `MGDAOptimizer.balanced`. Every step is an ordinary weighted sum."""

    within: float | Literal["auto"] = "auto"
    """As in `MGDAOptimizer.balanced`."""
    every: Every = "auto"
    """The steps from one measurement to the next, or "auto" for a fixed, slowing schedule."""
    _adaptive: bool = dataclasses.field(default=False, repr=False)
    _learning_rate: float = dataclasses.field(default=0.0, repr=False, compare=False)
    _excluded: frozenset[str] = dataclasses.field(default=frozenset(), repr=False)
    _is_steered: bool = dataclasses.field(default=False, repr=False)

    def __post_init__(self) -> None:
        check_every(self.every)
        number = isinstance(self.within, numbers.Real) and not isinstance(self.within, bool)
        if not (1 <= float(self.within) < math.inf if number else self.within == "auto"):
            raise ValueError(
                f"within must be 'auto', or a factor of at least 1, not {self.within!r}."
            )

    @property
    def reports_only(self) -> bool:
        return self.within == 1

    @property
    def reads_only_norms(self) -> bool:
        return self.within in ("auto", 1)

    def configure(self, setting: Setting) -> "Balanced":
        return dataclasses.replace(
            self,
            _adaptive=bool(setting.adaptive),
            _learning_rate=setting.learning_rate,
            _excluded=setting.excluded,
            _is_steered=setting.validation is not None,
        )

    def init(self) -> State:
        return State(bound=math.inf if self.within == "auto" else math.log(self.within) / 2)

    def due(self, state: State, step: int) -> bool:
        return step >= state.budget.next_measurement

    def hold(self, state: State) -> Weights:
        return state.weights

    def weigh(self, state: State, measurement: Measurement) -> tuple[Weights, State]:
        state = dataclasses.replace(state, stats=_updated_stats(state.stats, measurement))
        if self.within != "auto":
            state = self._in_region(state, measurement)
            return state.weights, state
        state = self._repaired(state)
        # The gradients are known in this step, so they do the work of the guards.
        weights = dict(state.weights.shared)
        norms = measurement.named(measurement.norms / measurement.summed)
        for task, guard in state.guards.items():
            jump = norms.get(task, 0.0) / (JUMP * state.stats[task].peak)
            weights[task] *= max(1 / jump, guard.floor) if jump > 1 else 1.0
        return Weights(weights), state

    def after_step(self, state: State, step: TakenStep) -> State:
        if not step.means.keys() <= state.logs.keys():
            state = _with_tasks(state, [task for task in step.means if task not in state.logs])
        budget, logs = state.budget, state.logs
        if step.measurement is not None:
            budget = budget.after_measuring(step.number, len(logs), self.every)
            state = _with_means(state, step)
        if logs != state.targets:
            logs = {task: min(log + RISE, state.targets[task]) for task, log in logs.items()}
        measures_new = step.number + 1 >= budget.spent_until
        changes = {"budget": budget, "logs": logs, "measures_new": measures_new}
        changes["batches"] = step.batches
        if all(getattr(state, name) == value for name, value in changes.items()):
            return state  # and with it, the weights that it has cached
        return dataclasses.replace(state, **changes)  # type: ignore[arg-type]

    def forget(self, state: State, tasks: Collection[str]) -> State:
        kept: dict[str, Any] = {
            name: {task: x for task, x in getattr(state, name).items() if task not in tasks}
            for name in ("stats", "logs", "targets", "floors")
        }
        return dataclasses.replace(state, **kept)

    def _measured(self, state: State) -> dict[str, GradientStats]:
        excluded = self._excluded  # the user may have switched a task off since
        return {task: s for task, s in state.stats.items() if s.norms and task not in excluded}

    def _repair(self, stats: repair.Stats) -> repair.Repair:
        if self._is_steered:  # validation data judges the coefficients, starting from the user's
            return repair.Repair(dict.fromkeys(stats, 0.0), dict.fromkeys(stats, 0.0))
        return repair.repair(stats, self._adaptive, self._learning_rate)

    def _repaired(self, state: State) -> State:
        """A weight falls at once. It rises gradually, and only while its gradient is steady."""
        stats = self._measured(state)
        wanted, floors = self._repair(stats) if stats else ({}, {})
        if abs(state.offset) > 0.01:
            wanted = {task: log + state.offset for task, log in wanted.items()}
            floors = {task: min(log, wanted[task]) for task, log in floors.items()}
        logs = dict.fromkeys(state.stats, min(wanted.values(), default=0.0))  # without a gradient
        targets = dict(logs)
        for task, target in wanted.items():
            logs[task] = min(max(state.logs.get(task, 0.0), floors[task]), target)
            targets[task] = target if stats[task].is_steady else logs[task]
        if any(state.logs.values()) and not any(wanted.values()):  # the repair has ended
            stats = {task: s.without_peak() for task, s in stats.items()}
        return dataclasses.replace(
            state,
            stats=state.stats | stats,
            logs=logs,
            targets=targets,
            floors=floors,
            offset=OFFSET_DECAY * state.offset,
        )

    def _offset(self, state: State, logs: dict[str, float]) -> float:
        """The one under which this rule's update is as large as that of these log weights."""
        if not (stats := self._measured(state)):
            return 0.0
        theirs, ours = (
            math.hypot(*(math.exp(given[task]) * stats[task].recent for task in stats))
            for given in (logs, self._repair(stats).logs)
        )
        return math.log(theirs / ours)

    def _in_region(self, state: State, measurement: Measurement) -> State:
        stats, logs = self._measured(state), dict.fromkeys(state.stats, 0.0) | state.logs
        tasks = [task for task, norm in measurement.named(measurement.norms).items() if norm]
        targets = logs | state.targets
        if tasks and not self.reports_only:
            targets |= repair.within_region(stats, of_tasks(measurement, tasks), float(self.within))
        logs = {task: min(log, targets[task]) for task, log in logs.items()}
        return dataclasses.replace(state, logs=logs, targets=targets)

    def warnings(self, state: State, step: int) -> dict[str, str]:
        return (
            {"repair": state.announcement} if state.announcement and self.within == "auto" else {}
        )

    def advice(self, state: State) -> str:
        if not (stats := self._measured(state)):
            return ""
        logs = state.logs if self.within == "auto" else self._repair(stats).logs
        small, large, factor = _widest({task: logs[task] for task in stats})
        if factor <= 1.5:
            return ""
        verb = (
            "By now, balanced has raised" if self.within == "auto" else 'within="auto" would raise'
        )
        return f"{verb} {small}, relative to {large}, by {rounded(factor)} times."

    def save(self, state: State) -> dict[str, Any]:
        return {
            "stats": saved.rows(state.stats),
            **{name: dict(getattr(state, name)) for name in ("logs", "targets", "floors")},
            "budget": [*state.budget, state.measures_new, state.batches],
            "offset": state.offset,
            "options": [self.within, self.every],
        }

    def load(self, stored: Any) -> State:
        stats = {task: GradientStats.read(row) for task, row in stored["stats"].items()}
        logs, targets, floors = (saved.numbers(stored[k]) for k in ("logs", "targets", "floors"))
        if not floors.keys() <= stats.keys() == logs.keys() == targets.keys():
            raise ValueError("its weights are not those of its tasks")
        *budget, measures_new, batches = map(saved.count, stored["budget"])
        within, every = stored["options"]
        state = dataclasses.replace(self.init(), stats=stats, batches=batches)
        if every == self.every:
            state = dataclasses.replace(state, budget=Budget(*budget))
            state = dataclasses.replace(state, measures_new=bool(measures_new))
        if within == self.within:
            offset = stored["offset"]
            offset = self._offset(state, logs) if offset is None else saved.number(offset)
            return dataclasses.replace(
                state, logs=logs, targets=targets, floors=floors, offset=offset
            )
        if self.within == "auto":
            return self._repaired(state)
        logs = {task: max(-state.bound, min(log, state.bound)) for task, log in logs.items()}
        return dataclasses.replace(state, logs=logs, targets=logs)


def _with_tasks(state: State, tasks: list[str]) -> State:
    """Tasks that came when the budget had no room to measure them."""
    logs = dict.fromkeys(tasks, state.lowest_log)
    stats = state.stats | dict.fromkeys(tasks, GradientStats())
    return dataclasses.replace(
        state, stats=stats, logs=state.logs | logs, targets=state.targets | logs
    )


def _with_means(state: State, step: TakenStep) -> State:
    """A guard sees a loss as it is passed, and a measurement counts a missing one as zero."""
    assert step.measurement is not None
    norms = step.measurement.named(step.measurement.norms + step.measurement.head_norms)
    stats = {
        task: old._replace(losses=(*old.losses[:-1], step.means[task]))
        for task, old in state.stats.items()
        if norms.get(task) and task in step.means
    }
    return dataclasses.replace(state, stats=state.stats | stats)


def _updated_stats(
    stats: dict[str, GradientStats], measurement: Measurement
) -> dict[str, GradientStats]:
    columns = (measurement.norms, measurement.head_norms, measurement.losses.nan_to_num(0, 0, 0))
    rows = zip(measurement.tasks, *((column / measurement.summed).tolist() for column in columns))
    # FSDP2 hides the heads' gradients from `features`, which it allows only with heads.
    hidden_heads = -1 in measurement.shared
    return stats | {
        task: stats.get(task, GradientStats(has_head=hidden_heads)).after(norm, head, loss)
        for task, norm, head, loss in rows
    }


def _widest(logs: dict[str, float]) -> tuple[str, str, float]:
    """The most raised task, the most lowered one, and the ratio of their weights."""
    small, large = max(logs, key=logs.__getitem__), min(logs, key=logs.__getitem__)
    return small, large, math.exp(logs[small] - logs[large])
