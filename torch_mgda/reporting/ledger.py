"""The totals of a run, from which its `Summary` is made."""

import itertools
import math
import operator
import statistics
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..descent.measurement import Measurement, rearranged
from .report import Report

CONFLICT = -0.1  # a cosine under this counts as a conflict
OUTLIER = 10  # times the mean of all other values
MOST_WAITING = 32
FIRST_LOSSES, LAST_LOSSES = 3, 5


class Mean(NamedTuple):
    """A mean that leaves out its largest value if that is an outlier."""

    total: float = 0.0
    length: int = 0
    largest: float = 0.0

    def plus(self, value: float) -> "Mean":
        return self.plus_repeated([value], [1])

    def plus_repeated(self, values: Sequence[float], times: Sequence[int]) -> "Mean":
        total = sum(map(operator.mul, values, times), self.total)
        return Mean(total, self.length + sum(times), max(self.largest, *values))

    @property
    def value(self) -> float:
        rest = (self.total - self.largest) / (self.length - 1) if self.length > 2 else math.inf
        return rest if self.largest > OUTLIER * rest > 0 else self.total / (self.length or 1)


class Account(NamedTuple):
    """One task's totals."""

    weight: Mean = Mean()
    """Over the steps. Each is relative to the geometric mean of its step's weights."""
    norm: Mean = Mean()
    loss: Mean = Mean()
    """Both are over the measurements. The loss is without its sign."""
    has_head: bool = False
    has_gradient: bool = False
    notes: Mapping[str, int] = {}
    """The number of steps that had each note."""
    first_losses: tuple[float, ...] = ()
    last_losses: tuple[float, ...] = ()
    """At the first few measurements that had it, and at the last few after those."""

    @property
    def has_risen(self) -> bool:
        if len(self.last_losses) < LAST_LOSSES:
            return False
        return statistics.median(self.last_losses) > max(self.first_losses)

    def with_loss(self, loss: float) -> "Account":
        if not (loss and math.isfinite(loss)):
            return self
        if len(self.first_losses) < FIRST_LOSSES:
            return self._replace(first_losses=(*self.first_losses, loss))
        return self._replace(last_losses=(*self.last_losses, loss)[-LAST_LOSSES:])


class Streak(NamedTuple):
    """The latest steps, which were all alike. Counting them is all that a held step costs."""

    tasks: tuple[str, ...] = ()
    weights: Mapping[str, float] = {}
    notes: Mapping[str, str] = {}
    guarded: Mapping[str, float] = {}
    excluded: Collection[str] = ()

    def relative_weights(self) -> list[float]:
        """Each task's, over the geometric mean of those that the rule chose."""
        tasks, weights, _, guarded, excluded = self
        logs = [math.log(abs(w)) for task, w in weights.items() if w and task not in excluded]
        typical = math.exp(math.fsum(logs) / (len(logs) or 1))
        return [weights.get(task, typical) * guarded.get(task, 1.0) / typical for task in tasks]


class Ledger(NamedTuple):
    steps: int = 0
    measurements: int = 0
    accounts: Mapping[str, Account] = {}
    """Without the streak, and those that are waiting."""
    conflicts: Tensor = torch.zeros(0, 0, dtype=torch.int32, device="cpu")
    """For each pair of the first `accounts`, the measurements in which they conflicted."""
    streak: Streak = Streak()
    streak_steps: int = 0
    waiting: tuple[tuple[Streak, int], ...] = ()
    """Earlier streaks, with their steps. Adding several to the accounts at once is far cheaper."""

    @property
    def tasks(self) -> dict[str, None]:
        """All that have been seen, in order."""
        return dict.fromkeys([*self.accounts, *self.streak.tasks])

    def after_step(self, step: Streak) -> "Ledger":
        if step == self.streak:
            return self._replace(steps=self.steps + 1, streak_steps=self.streak_steps + 1)
        waiting = (*self.waiting, (self.streak, self.streak_steps))
        ledger = Ledger(self.steps + 1, *self[1:4], step, 1, waiting)
        is_alike = step.tasks == self.streak.tasks  # so that `tasks` need not look at the waiting
        return ledger if is_alike and len(waiting) < MOST_WAITING else ledger.without_waiting()

    def without_waiting(self) -> "Ledger":
        """With the streaks that are waiting added to the accounts."""
        accounts = dict(self.accounts)
        for (tasks, notes), alike in itertools.groupby(
            self.waiting, lambda pair: (pair[0].tasks, pair[0].notes)
        ):
            streaks, steps = zip(*alike)
            for task, weights in zip(tasks, zip(*map(Streak.relative_weights, streaks))):
                old = accounts.get(task, Account())
                counts = old.notes
                if note := notes.get(task):
                    counts = {**counts, note: counts.get(note, 0) + sum(steps)}
                weight = old.weight.plus_repeated(weights, steps)
                accounts[task] = old._replace(weight=weight, notes=counts)
        return self._replace(accounts=accounts, waiting=())

    def flushed(self) -> "Ledger":
        """With every step added to the accounts."""
        waiting = (*self.waiting, (self.streak, self.streak_steps))
        return Ledger(*self[:4], waiting=waiting).without_waiting()

    def after_measuring(
        self, report: Report, measurement: Measurement, with_gradient: Collection[str]
    ) -> "Ledger":
        accounts = dict(self.accounts)
        columns = (report.norms, report.losses, measurement.head_norms)
        for task, norm, loss, head in zip(report.tasks, *map(Tensor.tolist, columns)):
            old = accounts.get(task, Account())
            accounts[task] = old.with_loss(loss)._replace(
                norm=old.norm.plus(norm) if norm else old.norm,
                loss=old.loss.plus(abs(loss) if math.isfinite(loss) else 0.0),
                has_head=old.has_head or head > 0,
                has_gradient=old.has_gradient or task in with_gradient,
            )
        tasks = list(accounts)
        conflicts = rearranged(self.conflicts, tasks, tasks[: len(self.conflicts)])
        if report.compared:
            conflicts = conflicts + rearranged(report.cosines < CONFLICT, tasks, report.tasks)
        return self._replace(
            measurements=self.measurements + 1, accounts=accounts, conflicts=conflicts
        )
