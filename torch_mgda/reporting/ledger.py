"""The totals of a run, from which its `Summary` is made."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..descent.measurement import Measurement, rearranged
from .report import Report

CONFLICT = -0.1  # a cosine under this counts as a conflict
OUTLIER = 10  # times the mean of all other values


class Mean(NamedTuple):
    """A mean that leaves out its largest value if that is an outlier."""

    total: float = 0.0
    length: int = 0
    largest: float = 0.0

    def plus(self, value: float, times: int = 1) -> "Mean":
        return Mean(self.total + times * value, self.length + times, max(self.largest, value))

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


class Streak(NamedTuple):
    """The latest steps, which were all alike. Counting them is all that a held step costs."""

    tasks: tuple[str, ...] = ()
    weights: Mapping[str, float] = {}
    notes: Mapping[str, str] = {}
    guarded: Mapping[str, float] = {}
    excluded: Collection[str] = ()


class Ledger(NamedTuple):
    steps: int = 0
    measurements: int = 0
    accounts: Mapping[str, Account] = {}
    """Without the streak."""
    conflicts: Tensor = torch.zeros(0, 0, dtype=torch.int32, device="cpu")
    """For each pair of the first `accounts`, the measurements in which they conflicted."""
    streak: Streak = Streak()
    streak_steps: int = 0

    @property
    def tasks(self) -> dict[str, None]:
        """All that have been seen, in order."""
        return dict.fromkeys([*self.accounts, *self.streak.tasks])

    def after_step(self, step: Streak) -> "Ledger":
        if step == self.streak:
            return self._replace(steps=self.steps + 1, streak_steps=self.streak_steps + 1)
        return self.flushed()._replace(steps=self.steps + 1, streak=step, streak_steps=1)

    def flushed(self) -> "Ledger":
        """With the streak added to the accounts."""
        (tasks, weights, notes, guarded, excluded), steps = self.streak, self.streak_steps
        logs = [math.log(abs(w)) for task, w in weights.items() if w and task not in excluded]
        typical, accounts = math.exp(math.fsum(logs) / (len(logs) or 1)), dict(self.accounts)
        for task in tasks:
            old = accounts.get(task, Account())
            weight = weights.get(task, typical) * guarded.get(task, 1.0) / typical
            counts = old.notes
            if note := notes.get(task):
                counts = {**counts, note: counts.get(note, 0) + steps}
            accounts[task] = Account(old.weight.plus(weight, steps), *old[1:-1], counts)
        return Ledger(self.steps, self.measurements, accounts, self.conflicts)

    def after_measuring(
        self, report: Report, measurement: Measurement, with_gradient: Collection[str]
    ) -> "Ledger":
        accounts = dict(self.accounts)
        columns = (report.norms, report.losses.abs(), measurement.head_norms)
        for task, norm, loss, head in zip(report.tasks, *map(Tensor.tolist, columns)):
            old = accounts.get(task, Account())
            accounts[task] = old._replace(
                norm=old.norm.plus(norm) if norm else old.norm,
                loss=old.loss.plus(loss if math.isfinite(loss) else 0.0),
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
