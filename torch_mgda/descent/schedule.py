"""`every`: when to measure the tasks' gradients again. No clock is read, so runs repeat."""

from typing import Literal, NamedTuple

Every = int | Literal["auto"]

GOOD_BEFORE_GROWING = 8
# A measurement costs up to a plain step for each task, so this bounds its share of the time.
LONGEST_PER_TASK = 8


def check_every(every: Every) -> None:
    if every != "auto" and (type(every) is not int or every < 1):
        raise ValueError(f"every must be a number of steps, at least 1, or 'auto', not {every!r}.")


class Schedule(NamedTuple):
    interval: int = 1
    """For "auto"."""
    good_in_a_row: int = 0
    age: int = 0
    """The steps taken since the last measurement, its own included."""

    def is_due(self, every: Every) -> bool:
        return self.age >= (self.interval if every == "auto" else every)

    def after_holding(self) -> "Schedule":
        return Schedule(self.interval, self.good_in_a_row, self.age + 1)

    def cut_short(self) -> "Schedule":
        """So that the next step measures."""
        return self._replace(interval=min(self.interval, self.age))

    def after_measuring(self, good: bool, tasks: int) -> "Schedule":
        """It was `good` if the weights held until then would still have lowered every loss.

        Growing after a single good one is too eager: it ruins physics-informed networks.
        """
        if not good:
            return Schedule(max(self.interval // 4, 1), 0, 1)
        growth = 2 if self.good_in_a_row + 1 >= GOOD_BEFORE_GROWING else 1
        interval = min(growth * self.interval, LONGEST_PER_TASK * tasks)
        return Schedule(interval, self.good_in_a_row + 1, 1)
