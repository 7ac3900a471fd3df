"""What the optimizer remembers of the tasks. It advances with each step really taken."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

from .holding import Held, hold, still_serve
from .levels import Levels, any_jumped, sizes_of, update_levels
from .relative import Shapes
from .schedule import Every, Schedule
from .weights import Measurement, Past, Rule, Weights


@dataclasses.dataclass(frozen=True)
class Memory:
    levels: Levels = dataclasses.field(default_factory=dict)
    shapes: Shapes = dataclasses.field(default_factory=Shapes)
    held: Held | None = None
    schedule: Schedule = dataclasses.field(default_factory=Schedule)
    unmeasured_task: bool = False
    """A task has turned up that the held weights do not serve."""

    def usable(self, rule: Rule, every: Every) -> Held | None:
        """The weights for the next step, unless it is time to measure."""
        if self.unmeasured_task or self.schedule.is_due(every):
            return None
        return self.held if self.held and self.held.priority == rule.priority else None

    def lacks_any(self, tasks: Iterable[str]) -> bool:
        """Whether one of these is new, or has had a loss since it was last found idle."""
        known = self.held.tasks if self.held else {}
        return any(t not in known or (known[t].idle and t in self.levels) for t in tasks)

    def after_holding(
        self, losses: Mapping[str, float], rule: Rule, unmeasured_task: bool
    ) -> "Memory":
        schedule = self.schedule.after_holding()
        if unmeasured_task:  # it may be rare, so measure often until it has been caught
            schedule = Schedule(age=schedule.age)
        elif rule.heads == "curvature" and any_jumped(self.levels, losses):
            # SGD has begun to overshoot, and only a measurement shortens its steps.
            schedule = schedule.cut_short()
        levels = update_levels(self.levels, losses)
        return Memory(levels, self.shapes, self.held, schedule, unmeasured_task)

    def after_measuring(
        self,
        losses: Mapping[str, float],
        rule: Rule,
        every: Every,
        measurement: Measurement,
        weights: Weights,
        past: Past,
        parts: Sequence[tuple[frozenset[int], dict[str, float]]],
    ) -> "Memory":
        levels = update_levels(self.levels, losses)
        if every == 1:
            return Memory(levels, weights.shapes)
        sizes, held = sizes_of(levels), self.held
        followed = sizes if rule.follows_losses else {}
        good = held is not None and still_serve(held.weights(followed), measurement)
        schedule = self.schedule.after_measuring(good, len(measurement.tasks))
        averaged = every == "auto" and schedule.interval > 1
        held = hold(held, rule, measurement, weights, past, sizes, averaged)
        return Memory(levels, weights.shapes, dataclasses.replace(held, parts=parts), schedule)
