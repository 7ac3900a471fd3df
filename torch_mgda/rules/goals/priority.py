"""`priority`: a factor on each task's weight. With 0, the task is switched off."""

import dataclasses
import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor

from ...descent.measurement import Measurement
from ..base import Setting
from .base import Draft, Goal, typical_weight


def read_priority(given: Any) -> dict[str, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            f"priority must be a dict from a task's name to a positive number, not {given!r}."
        )
    for task, value in given.items():
        if not (isinstance(value, numbers.Real | Tensor) and 0 <= float(value) < math.inf):
            raise ValueError(
                f"The priority of task {task!r} must be a positive, finite number, or 0 to switch "
                f"the task off, not {value!r}."
            )
    return {str(task): float(value) for task, value in given.items()}


class Priority(Goal):
    keyword = "priority"
    read = staticmethod(read_priority)

    @property
    def tasks(self) -> Collection[str]:
        """The primary task may have a priority too, unless that switches it off."""
        return [t for t, value in self.value.items() if t != self.setting.primary or not value]

    @property
    def required(self) -> Collection[str]:
        return ()  # an unknown name gets a warning, as that task may come later

    def extend(self, setting: Setting) -> Setting:
        excluded = setting.excluded.union(self._switched_off)
        return dataclasses.replace(setting, priority=self.value, excluded=excluded)

    def adjust(self, state: None, draft: Draft, measurement: Measurement | None) -> Draft:
        """weight x priority / the highest priority, so that no step grows."""
        weights = draft.weights
        if weights and not draft.has_priority:
            highest = max(self.value.get(task, 1.0) for task in weights)
            weights = {t: w * self.value.get(t, 1.0) / highest for t, w in weights.items()}
        typical = typical_weight(weights, self.value)
        return draft._replace(weights={**weights, **self._switched_off}, typical=typical)

    @property
    def _switched_off(self) -> dict[str, float]:
        return {task: 0.0 for task, value in self.value.items() if not value}
