"""Tells a task that has left for good from one that is only rare."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..descent.measurement import Measurement
from . import saved
from .base import TakenStep

# A task has left once it has been away for this many steps, and this many times as long as ever.
LEAST_STEPS, LONGER = 100, 3


class Absences(NamedTuple):
    """A task is away on a step that shows neither a loss nor a gradient for it."""

    steps: Mapping[str, int] = {}
    """For how long each task that is away has been so."""
    longest: Mapping[str, int] = {}
    """Each task's longest absence that has ended."""

    def after(self, step: TakenStep) -> "Absences":
        away = [task for task in (*step.weights, *self.steps) if not step.means.get(task)]
        if not (away or self.steps):
            return self
        active = _with_gradient(step.measurement) if step.measurement else set()
        steps = {task: self.steps.get(task, 0) + 1 for task in away if task not in active}
        ended = {
            task: length
            for task, length in self.steps.items()
            if task not in steps and length > self.longest.get(task, 0)
        }
        return Absences(steps, {**self.longest, **ended} if ended else self.longest)

    def left(self, measurement: Measurement) -> set[str]:
        """The tasks that have left, and that this measurement does not bring back."""
        return {
            task
            for task, length in self.steps.items()
            if length >= max(LEAST_STEPS, LONGER * self.longest.get(task, 0))
        } - _with_gradient(measurement)

    @classmethod
    def read(cls, stored: Any) -> "Absences":
        return cls._make({task: saved.count(n) for task, n in part.items()} for part in stored)


def _with_gradient(measurement: Measurement) -> set[str]:
    norms = measurement.named(measurement.norms + measurement.head_norms)
    return {task for task, norm in norms.items() if norm}
