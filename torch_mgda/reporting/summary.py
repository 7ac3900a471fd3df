"""What happened over a run, and what to do about it."""

import dataclasses
import statistics
from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..descent.measurement import places, rearranged
from .report import Report

# Two tasks conflict for good if, in nine of ten measurements, their cosine is below this.
CONFLICT, MOSTLY, LEAST_MEASUREMENTS = -0.1, 0.9, 5
FAR_APART = 16  # gradients that differ by more than this factor count as out of scale
MOST_ROWS = 20


class Account(NamedTuple):
    """One task's totals."""

    steps: int = 0
    weight: float = 0.0
    """Over each step's typical weight."""
    loss: float = 0.0
    """Without its sign."""
    at_bound: int = 0
    measurements: int = 0
    norm: float = 0.0
    has_head: bool = False


@dataclasses.dataclass(frozen=True)
class Ledger:
    """The totals from which a `Summary` is made."""

    steps: int = 0
    measurements: int = 0
    accounts: dict[str, Account] = dataclasses.field(default_factory=dict)
    conflicts: Tensor = dataclasses.field(default_factory=lambda: _counts(0))
    """For each pair of the first `accounts`, the measurements in which they conflicted."""

    def after_step(
        self,
        weights: Mapping[str, float],
        typical: float,
        losses: Mapping[str, float],
        at_bound: Collection[str],
    ) -> "Ledger":
        accounts = dict(self.accounts)
        for task, loss in losses.items():
            steps, weight, total, bound, *measured = accounts.get(task, Account())
            weight += weights.get(task, typical) / typical
            bound += task in at_bound
            accounts[task] = Account(steps + 1, weight, total + abs(loss), bound, *measured)  # type: ignore[arg-type]
        return Ledger(self.steps + 1, self.measurements, accounts, self.conflicts)

    def after_measuring(self, report: Report, with_heads: Collection[str]) -> "Ledger":
        accounts = dict(self.accounts)
        for task, norm in zip(report.tasks, report.norms.tolist()):
            old = accounts.get(task, Account())
            accounts[task] = old._replace(
                measurements=old.measurements + (norm > 0),
                norm=old.norm + norm,
                has_head=old.has_head or task in with_heads,
            )
        tasks = list(accounts)
        conflicts = rearranged(self.conflicts, tasks, tasks[: len(self.conflicts)])
        now = rearranged(report.cosines < CONFLICT, tasks, report.tasks)
        return Ledger(self.steps, self.measurements + 1, accounts, conflicts + now)


def _counts(size: int) -> Tensor:
    return torch.zeros(size, size, dtype=torch.int32, device="cpu")


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """What `MGDAOptimizer.summary` returns. It prints as a table, with a line of advice."""

    steps: int
    """The steps taken, including those before a checkpoint."""
    measured: float
    """The share of those that measured the tasks' gradients."""
    weights: dict[str, float]
    """Each loss's average weight, as a coefficient for a plain sum. Only their proportions come
    from the run: the task whose loss is nearest to 1 in size is given 1."""
    norms: dict[str, float]
    """The average length of each measured task's gradient, as it is in your own sum."""
    dominant: str | None
    """The task with the longest gradient in your own sum; None unless two were measured."""
    dominance: float
    """That length, over the geometric mean of the other tasks'."""
    conflicts: list[tuple[str, str]]
    """The pairs whose gradients opposed each other in nine of ten measurements."""
    binding: list[str]
    """The limited losses that are now at their limit, or over it."""
    at_bound: list[str]
    """The tasks whose weight was at the edge of `balanced`'s trust region in most steps."""
    advice: str
    """One line on what to do."""
    mode: str | None = None
    """How the last measuring step measured, as in `Report`."""

    def __repr__(self) -> str:
        tasks, width = list(self.weights), max(map(len, ["task", *self.weights]))
        lines = [f"{'task':<{width}}{'weight':>11}{'gradient':>11}"]
        for task in tasks[:MOST_ROWS]:
            norm = f"{self.norms[task]:.3g}" if task in self.norms else "-"
            notes = "  limit binds" * (task in self.binding) + "  at bound" * (
                task in self.at_bound
            )
            lines.append(f"{task:<{width}}{self.weights[task]:>11.3g}{norm:>11}{notes}")
        if len(tasks) > MOST_ROWS:
            lines.append(f"... and {len(tasks) - MOST_ROWS} more")
        how = f" (mode={self.mode!r})" if self.mode not in (None, "exact") else ""
        lines.append(f"{self.steps} steps, {self.measured:.0%} of them measured{how}")
        if self.dominant is not None:
            lines.append(f"your own sum is led by {self.dominant}, by {self.dominance:.3g} times")
        if pairs := [" and ".join(pair) for pair in self.conflicts[:5]]:
            lines.append(
                f"conflict for good: {'; '.join(pairs)}{'; ...' * (len(self.conflicts) > 5)}"
            )
        return "\n".join([*lines, self.advice])


def summarise(
    ledger: Ledger,
    mode: str | None,
    apart: Collection[str],
    binding: list[str],
    unmet: Collection[str],
) -> Summary:
    """`apart` are the tasks that are not balanced, and `unmet` those with a hopeless limit."""
    seen = {task: account for task, account in ledger.accounts.items() if account.steps}
    weights = {task: account.weight / account.steps for task, account in seen.items()}
    sizes = {t: a.loss / a.steps for t, a in seen.items() if t not in apart and weights[t] * a.loss}
    unit = weights[min(sizes, key=lambda t: max(sizes[t], 1 / sizes[t]))] if sizes else 1.0
    norms = {t: a.norm / a.measurements for t, a in seen.items() if a.measurements}
    compared = {task: norm for task, norm in norms.items() if task not in apart}
    dominant, dominance = None, 1.0
    if len(compared) > 1:
        dominant = max(compared, key=compared.__getitem__)
        others = (norm for task, norm in compared.items() if task != dominant)
        dominance = compared[dominant] / statistics.geometric_mean(others)
    conflicts = _conflicts(ledger, list(compared))
    return Summary(
        steps=ledger.steps,
        measured=ledger.measurements / max(ledger.steps, 1),
        weights={task: weight / abs(unit) for task, weight in weights.items()},
        norms=norms,
        dominant=dominant,
        dominance=dominance,
        conflicts=conflicts,
        binding=binding,
        at_bound=[task for task, account in seen.items() if 2 * account.at_bound > account.steps],
        advice=_advice(seen, compared, conflicts, unmet),
        mode=mode,
    )


def _conflicts(ledger: Ledger, tasks: list[str]) -> list[tuple[str, str]]:
    rows = places(tasks, list(ledger.accounts))
    counts = ledger.conflicts.new_tensor([ledger.accounts[task].measurements for task in tasks])
    together = counts[:, None].minimum(counts[None])
    found = (ledger.conflicts[rows][:, rows] >= MOSTLY * together) & (
        together >= LEAST_MEASUREMENTS
    )
    return [(tasks[first], tasks[second]) for first, second in found.triu().nonzero().tolist()]


def _advice(
    accounts: Mapping[str, Account],
    norms: Mapping[str, float],
    conflicts: list[tuple[str, str]],
    unmet: Collection[str],
) -> str:
    if unmet:
        return f"The limit on {', '.join(unmet)} cannot be met: raise it."
    if not accounts:
        return "No step has been taken yet."
    if len(norms) < 2:
        return "There are not two tasks to balance: the weights above are all that you need."
    longest = max(norms, key=norms.__getitem__)
    drowned = sorted((t for t in norms if FAR_APART * norms[t] < norms[longest]), key=norms.get)  # type: ignore[arg-type]
    if real := [task for task in drowned if accounts[task].has_head]:
        factor = norms[longest] / norms[real[0]]
        return (
            f"In your own sum, {longest} outweighs {real[0]} {factor:,.0f} times: unless you mean "
            'that, train with balanced(within="auto") or auto.'
        )
    if drowned:
        return (
            f"Your sum is already balanced, but for {', '.join(drowned[:3])}: if that is a "
            "regulariser, list it in fixed; if it is a task, raise its coefficient or use auto."
        )
    if conflicts:
        return (
            "Your sum is already balanced, but {} and {} conflict: choose between them with "
            "priority, limits or primary.".format(*conflicts[0])
        )
    return "Your sum is already balanced: keep it."
