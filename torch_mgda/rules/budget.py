"""A schedule of measurements whose cost does not depend on what the losses do."""

from typing import Literal, NamedTuple

Every = int | Literal["auto"]

# A measurement costs up to a plain step for each task, so many tasks get fewer.
GAP_GROWTH, LONGEST_GAP_PER_TASK, TASKS_FOR_DOUBLING = 0.2, 16, 100


class Budget(NamedTuple):
    """Under "auto", the gap is 1 plus a fifth of the steps so far, up to 16 for each task."""

    next_measurement: int = 0
    spent_until: int = 0
    """A new task may bring one measurement forward. Until this step, no other may."""

    def after_measuring(self, step: int, tasks: int, every: Every) -> "Budget":
        if every != "auto":
            return Budget(step + every, 0)
        if step < self.spent_until:
            return self
        start = max(step, self.next_measurement)
        growth = min(max(GAP_GROWTH, tasks / TASKS_FOR_DOUBLING), 1)
        # One less than a multiple of the number of tasks, so that those that take turns all show.
        longest = LONGEST_GAP_PER_TASK * max(tasks, 1) - 1
        return Budget(start + min(1 + int(growth * start), longest), start)


def check_every(every: object) -> None:
    if every != "auto" and (type(every) is not int or every < 1):
        raise ValueError(f"every must be a number of steps, at least 1, or 'auto', not {every!r}.")


def is_due_for_goals(step: int) -> bool:
    """The schedule for goals that need gradients, under a rule that never measures."""
    return step < 5 or step % (2 * LONGEST_GAP_PER_TASK - 1) == 0
