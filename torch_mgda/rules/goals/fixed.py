"""`fixed`: terms that keep the user's coefficient, relative to the other tasks' typical weight."""

from collections.abc import Collection, Iterable
from typing import Any

from ...descent.measurement import Measurement
from .base import Draft, Goal


class Fixed(Goal):
    keyword = "fixed"

    @staticmethod
    def read(given: Any) -> tuple[str, ...]:
        names = [given] if isinstance(given, str) else given or ()
        if isinstance(names, dict) or not isinstance(names, Iterable):
            raise TypeError(
                f"fixed must be a list of the losses' names, not {given!r}. Put each coefficient "
                "on the loss itself."
            )
        return tuple(dict.fromkeys(map(str, names)))

    @property
    def merged(self) -> Collection[str]:
        return self.tasks

    def adjust(self, state: None, draft: Draft, measurement: Measurement | None) -> Draft:
        return draft._replace(weights={**draft.weights, **dict.fromkeys(self.tasks, draft.typical)})
