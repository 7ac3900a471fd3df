"""The rule of `balanced`: the user's own sum, with a repair for losses that are far out of scale.

`repair.py` has the formulas. This file decides when the weights follow them.
"""

import dataclasses
import functools
import math
import numbers
import statistics
from typing import Any, Literal

from ..descent.measurement import Measurement, of_tasks
from . import repair, saved
from .base import Guard, Rule, Setting, TakenStep, Weights
from .budget import Budget, Every, check_every
from .gradient_stats import LEAST_FOR_PEAK, GradientStats

RISE = 0.15  # of a log weight, in one step
JUMP = 10.0  # times a gradient's peak, or a loss's usual deviation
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
        if new := [task for task in step.means if task not in state.logs]:
            state = _with_tasks(state, new)
        budget, logs = state.budget, state.logs
        if step.measurement is not None:
            budget = budget.after_measuring(step.number, len(logs), self.every)
        if logs != state.targets:
            logs = {task: min(log + RISE, state.targets[task]) for task, log in logs.items()}
        measures_new = step.number + 1 >= budget.spent_until
        changes = {"budget": budget, "logs": logs, "measures_new": measures_new}
        changes["batches"] = step.batches
        if all(getattr(state, name) == value for name, value in changes.items()):
            return state  # and with it, the weights that it has cached
        return dataclasses.replace(state, **changes)  # type: ignore[arg-type]

    @property
    def _sgd_rate(self) -> float | None:
        return None if self._adaptive else self._learning_rate

    def _needed(self, stats: repair.Stats, by_peaks: dict[str, float]) -> dict[str, float]:
        return (repair.following if self._adaptive else repair.still_needed)(stats, by_peaks)

    def _measured(self, state: State) -> dict[str, GradientStats]:
        excluded = self._excluded  # the user may have switched a task off since
        return {task: s for task, s in state.stats.items() if s.norms and task not in excluded}

    def _repaired(self, state: State) -> State:
        """A weight falls at once. It rises gradually, and only while its gradient is steady."""
        stats, nothing = self._measured(state), dict.fromkeys(state.stats, 0.0)
        if not stats:
            return dataclasses.replace(state, logs=nothing, targets=nothing, floors={})
        by_peaks = repair.corrections(stats)
        needed = self._needed(stats, by_peaks)
        wanted, first = (repair.repaired(stats, c, self._sgd_rate) for c in (needed, by_peaks))
        if self._adaptive:
            growth = repair.growth(stats, wanted)
            wanted = {task: log + growth for task, log in wanted.items()}
        logs = dict.fromkeys(state.stats, min(wanted.values()))  # for those without a gradient
        targets, floors = dict(logs), {}
        for task, target in wanted.items():
            floors[task] = min(first[task], target, 0.0)
            now = max(state.logs.get(task, 0.0), floors[task])
            logs[task] = min(now, target)
            targets[task] = target if stats[task].is_steady else logs[task]
        if any(state.logs.values()) and not any(needed.values()) and not any(logs.values()):
            stats = {task: s._replace(peak=s.recent) for task, s in stats.items()}  # it has ended
        return dataclasses.replace(
            state, stats=state.stats | stats, logs=logs, targets=targets, floors=floors
        )

    def _in_region(self, state: State, measurement: Measurement) -> State:
        stats, logs = self._measured(state), dict.fromkeys(state.stats, 0.0) | state.logs
        tasks = [task for task, norm in measurement.named(measurement.norms).items() if norm]
        targets = logs | state.targets
        if tasks and not self.reports_only:
            targets |= repair.within_region(stats, of_tasks(measurement, tasks), float(self.within))
        logs = {task: min(log, targets[task]) for task, log in logs.items()}
        return dataclasses.replace(state, logs=logs, targets=targets)

    def warnings(self, state: State, step: int) -> dict[str, str]:
        if self.within != "auto" or not any(state.logs.values()):
            return {}
        logs = {t: state.logs[t] for t, s in self._measured(state).items()}
        if not logs or max(logs.values()) - min(logs.values()) <= math.log(ANNOUNCED):
            return {}
        if max(len(state.stats[task].norms) for task in logs) < LEAST_FOR_PEAK:
            return {}
        stats = self._measured(state)
        small, large, factor = _widest(self._wanted(stats), stats)
        return {
            "repair": f"The gradient of {large!r} is about "
            f"{_rounded(stats[large].peak / stats[small].peak)} times that of {small!r}, so "
            f"balanced is raising the coefficient of {small!r}, relative to that of {large!r}, by "
            f"about {_rounded(factor)} times. To keep your own coefficients, pass "
            f"fixed=[{small!r}] for that loss, or within=1 for all."
        }

    def _wanted(self, stats: repair.Stats) -> dict[str, float]:
        """The log weights that `within="auto"` would end at."""
        by_peaks = repair.corrections(stats)
        return repair.repaired(stats, self._needed(stats, by_peaks), self._sgd_rate)

    def advice(self, state: State) -> str:
        stats = self._measured(state)
        if not stats:
            return ""
        logs = state.logs if self.within == "auto" else self._wanted(stats)
        small, large, factor = _widest(logs, stats)
        if factor <= 1.5:
            return ""
        verb = "balanced has raised" if self.within == "auto" else 'within="auto" would raise'
        return f"{verb} {small}, relative to {large}, by {_rounded(factor)} times."

    def save(self, state: State) -> dict[str, Any]:
        return {
            "stats": saved.rows(state.stats),
            **{name: dict(getattr(state, name)) for name in ("logs", "targets", "floors")},
            "budget": [*state.budget, state.measures_new, state.batches],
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
            return dataclasses.replace(state, logs=logs, targets=targets, floors=floors)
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


def _widest(logs: dict[str, float], among: Any) -> tuple[str, str, float]:
    """The most raised task, the most lowered one, and the ratio of their weights."""
    small, large = max(among, key=logs.__getitem__), min(among, key=logs.__getitem__)
    return small, large, math.exp(logs[small] - logs[large])


def _rounded(factor: float) -> str:
    return f"{float(f'{factor:.2g}'):,.15g}"
