"""The interface of a goal. Like a rule, a goal never changes, and has functions of a state."""

import abc
import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple

from ...descent.measurement import Measurement
from ..base import ByTask, Guard, Setting, TakenStep


class Draft(NamedTuple):
    """A step's weights, on their way from the rule through the goals."""

    weights: ByTask
    typical: float
    """The weight that stands for the user's own coefficient."""
    guards: Mapping[str, Guard]
    has_priority: bool
    """Whether the rule has applied `priority` by itself."""


class LastStep(NamedTuple):
    """The fields of that name in the last `TakenStep`. They are empty before the first."""

    means: ByTask
    weights: ByTask


@dataclasses.dataclass(frozen=True)
class Goal(abc.ABC):
    value: Any
    """The user's argument, as `read` returned it."""
    setting: Setting = dataclasses.field(default_factory=Setting)
    """As the rule is given it, with all goals in it."""

    keyword: ClassVar[str]
    """The name of the argument."""
    reads_gradients: ClassVar[bool] = False
    """Whether it needs measurements, also under a rule that does not."""
    reads_angles: ClassVar[bool] = False
    """Whether those must compare the gradients, and not only give their norms."""
    may_starve: ClassVar[bool] = False
    """Whether it lowers weights on purpose, so that a layer which they starve must stay so."""

    @staticmethod
    @abc.abstractmethod
    def read(given: Any) -> Any:
        """Checks the argument. The result is plain data, and is false if nothing is asked."""

    @property
    def tasks(self) -> Collection[str]:
        """The tasks to which it gives a role. No task may have two."""
        return self.value

    @property
    def required(self) -> Collection[str]:
        """The tasks that must be among the losses."""
        return self.tasks

    @property
    def merged(self) -> Collection[str]:
        """Tasks that take the same weight, and so need only one backward pass between them."""
        return ()

    @property
    def untrained(self) -> Collection[str]:
        """Losses that are only measured. They are left out of any step that has no use for them."""
        return ()

    def check(self) -> None:
        """Raises a ValueError if it does not fit the other goals in `setting`."""
        return None

    def due(self, state: Any) -> bool:
        """Whether it needs this step measured."""
        return False

    def wants(self, state: Any) -> Collection[str]:
        """Those of `untrained` that it would now have measured, should they be passed."""
        return ()

    def extend(self, setting: Setting) -> Setting:
        """Adds what the rule should know. By default, it excludes `tasks` from the rule."""
        return dataclasses.replace(setting, excluded=setting.excluded.union(self.tasks))

    def start(self, state: Any, last: LastStep) -> Any:
        """The state to go on from, at first and after any goal has changed.

        `state` is None for a new goal. Otherwise it may have been made under another `value`.
        """
        return state

    def observe(self, state: Any, measurement: Measurement, draft: Draft) -> Any:
        """The state after a measurement, of all tasks. `adjust` is called next."""
        return state

    @abc.abstractmethod
    def adjust(self, state: Any, draft: Draft, measurement: Measurement | None) -> Draft:
        """The draft with this goal applied. It must give each task that it excludes a weight."""

    def advance(self, state: Any, step: TakenStep) -> Any:
        return state

    def forget(self, state: Any, tasks: Collection[str]) -> Any:
        """As in `Rule`."""
        return state

    def warnings(self, state: Any) -> Mapping[str, str]:
        """As in `Rule`."""
        return {}

    def summary(self, state: Any) -> dict[str, Any]:
        """Fields for the `Summary`. Its "advice" is joined to the rest."""
        return {}

    def save(self, state: Any) -> Any:
        return state

    def load(self, stored: Any) -> Any:
        """`start` is called next."""
        return stored


def typical_weight(weights: ByTask, importance: ByTask | None = None) -> float:
    """The geometric mean, in which a task counts by its `importance`, or else by 1.

    Zeros are left out: such a weight says only that the other tasks lower that loss too.
    """
    counts = {task: (importance or {}).get(task, 1.0) for task, w in weights.items() if w}
    total = math.fsum(count * math.log(abs(weights[task])) for task, count in counts.items())
    return math.exp(total / (sum(counts.values()) or 1.0))
