"""What happened over a run, and what to do about it."""

import dataclasses
import statistics
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from ..descent.measurement import places
from ..support.wording import printable, rounded
from .ledger import Ledger
from .report import Report
from .verdict import verdict, without_gradient

# Two tasks are in conflict if they were in nine of ten measurements, and in at least five.
MOSTLY, LEAST_MEASUREMENTS = 0.9, 5
VANISHED = 0.01  # of a gradient's mean norm
MOST_ROWS = 20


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
    """The average norm of each measured task's gradient, as it is in your own sum."""
    dominant: str | None
    """The task with the largest gradient in your own sum; None unless two were measured."""
    dominance: float
    """That norm, over the geometric mean of the other tasks'."""
    conflicts: list[tuple[str, str]]
    """The pairs whose gradients opposed each other in nine of ten measurements."""
    binding: list[str]
    """The limited losses that are now at their limit, or over it."""
    at_bound: list[str]
    """The tasks whose weight was in most steps as far out as a numeric `within` allows."""
    advice: str
    """One line on what to do."""
    mode: str | None = None
    """How the last measuring step measured, as in `Report`."""
    limits: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    """For each limited loss: its recent mean under "loss", its "limit", and the "coefficient" that
    would now do the same in a plain sum, beside the other `weights`."""
    coefficients: dict[str, float] = dataclasses.field(default_factory=dict)
    """Under `validation`: the factor on your own coefficient at which each helper has ended."""
    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    """What the rule or a goal has to say of a task's weight."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {"limits": {}, "coefficients": {}, "notes": {}} | state
        )  # older pickles lack them

    def __repr__(self) -> str:
        tasks = list(self.weights)
        width = max(len(printable(task)) for task in ["task", *tasks])
        lines = [f"{'task':<{width}}{'weight':>11}{'gradient':>11}"]
        for task in tasks[:MOST_ROWS]:
            norm = f"{self.norms[task]:.3g}" if task in self.norms else "-"
            row = f"{printable(task):<{width}}{self.weights[task]:>11.3g}{norm:>11}"
            lines.append(f"{row}  {self._note(task)}".rstrip())
        if len(tasks) > MOST_ROWS:
            lines.append(f"... and {len(tasks) - MOST_ROWS} more")
        how = f" (mode={self.mode!r})" if self.mode not in (None, "exact") else ""
        lines.append(f"{self.steps} steps, {self.measured:.0%} of them measured{how}")
        if self.dominant is not None:
            factor = rounded(self.dominance)
            lines.append(
                f"in your own sum, {self.dominant} has {factor} times the others' gradient"
            )
        if pairs := [" and ".join(pair) for pair in self.conflicts]:
            more = "; ..." if len(pairs) > 5 else ""
            lines.append(f"nearly always in conflict: {'; '.join(pairs[:5])}{more}")
        return "\n".join(map(printable, [*lines, self.advice]))

    def _note(self, task: str) -> str:
        if task in self.limits:
            text = "loss {loss:.3g}, limit {limit:.3g}, as under a coefficient of {coefficient:.3g}"
            return text.format(**self.limits[task])
        return self.notes.get(task, "")


class Running(NamedTuple):
    """What a summary must know of the rule and the goals."""

    rule: str
    rule_advice: str
    goals: Sequence[Mapping[str, Any]]
    """Each goal's fields."""
    excluded: Collection[str]
    untrained: Collection[str]
    chosen: Collection[str]
    """The tasks on which the user has stated a preference."""


def summarise(ledger: Ledger, last: Report | None, running: Running) -> Summary:
    """`last` is the report of the last measuring step."""
    ledger = ledger.flushed()
    seen = {
        task: account
        for task, account in ledger.accounts.items()
        if account.weight.length and task not in running.untrained
    }
    weights = {task: account.weight.value for task, account in seen.items()}
    own = [task for task in seen if task not in running.excluded and weights[task]]
    losses = {task: loss for task in own if (loss := seen[task].loss.value)}
    nearest_to_1 = min(losses, key=lambda task: max(losses[task], 1 / losses[task]), default=None)
    unit = 1.0 if nearest_to_1 is None else abs(weights[nearest_to_1])

    norms = {task: account.norm.value for task, account in seen.items() if account.norm.length}
    compared = {task: norm for task, norm in norms.items() if task not in running.excluded}
    dominant, dominance = _dominant(compared)
    conflicts = _conflicts(ledger, list(compared))
    unsettled = [
        pair
        for pair in conflicts
        if not any(task in running.chosen for task in pair) and not _vanished(pair, norms, last)
    ]
    # That rule treats all tasks alike, which is not for a user who has said which ones count.
    may_suggest_physics = running.rule != "PhysicsInformed" and compared.keys().isdisjoint(
        running.chosen
    )
    advice = [
        without_gradient(seen),
        *(goal.get("advice", "") for goal in running.goals),
        verdict(seen, compared, weights, unsettled, may_suggest_physics),
        running.rule_advice,
    ]
    otherwise = (
        "The weights above are all that you need." if seen else "No step has been taken yet."
    )

    notes = {
        t: n for t, a in seen.items() for n, steps in a.notes.items() if 2 * steps > a.weight.length
    }
    fields = {name: value for goal in running.goals for name, value in goal.items()}
    return Summary(
        steps=ledger.steps,
        measured=ledger.measurements / max(ledger.steps, 1),
        weights={task: weight / unit for task, weight in weights.items()},
        norms=norms,
        dominant=dominant,
        dominance=dominance,
        conflicts=conflicts,
        binding=fields.get("binding", []),
        at_bound=[task for task, note in notes.items() if note == "at bound"],
        advice=" ".join(filter(None, advice)) or otherwise,
        mode=last.mode if last else None,
        limits={
            task: limit | {"coefficient": limit["coefficient"] / unit}
            for task, limit in fields.get("limits", {}).items()
        },
        coefficients=fields.get("coefficients", {}),
        notes=notes | fields.get("notes", {}),
    )


def _dominant(norms: Mapping[str, float]) -> tuple[str | None, float]:
    if len(norms) < 2:
        return None, 1.0
    dominant = max(norms, key=norms.__getitem__)
    others = (norm for task, norm in norms.items() if task != dominant)
    return dominant, norms[dominant] / statistics.geometric_mean(others)


def _conflicts(ledger: Ledger, tasks: list[str]) -> list[tuple[str, str]]:
    rows = places(tasks, list(ledger.accounts))
    counts = ledger.conflicts.new_tensor([ledger.accounts[task].norm.length for task in tasks])
    together = counts[:, None].minimum(counts[None])
    mostly = ledger.conflicts[rows][:, rows] >= MOSTLY * together
    found = mostly & (together >= LEAST_MEASUREMENTS)
    return [(tasks[first], tasks[second]) for first, second in found.triu().nonzero().tolist()]


def _vanished(tasks: Collection[str], means: Mapping[str, float], last: Report | None) -> bool:
    """Losses that reach their minima together may pull apart all the way, and cost nothing."""
    if last is None:
        return False
    rows = places(list(tasks), last.tasks)
    if max(rows) == len(last.tasks):
        return False
    return all(last.norms[row] < VANISHED * means[task] for task, row in zip(tasks, rows))
