"""From a contender's runs on a problem to the figures in the tables."""

import statistics
from typing import NamedTuple

from .problems.base import Errors
from .search import Result
from .training import Job

# An error within this factor of a constant guess's counts as no better than chance.
CHANCE = 0.95


class Score(NamedTuple):
    mean: float
    """The geometric mean, over tasks and seeds, of the test error over the reference's."""
    worst: float
    """The same for the task that does worst."""
    rate: float
    seconds: float
    measured: float
    diverged: int
    at_chance: int
    """Runs in which a task that its reference learns ended no better than a constant guess."""


def reference_errors(tuned: dict[str, dict[Job, Result]]) -> Errors:
    return {
        name: statistics.geometric_mean(run["test"][name] for run in runs.values() if run)
        for name, runs in tuned.items()
    }


def score(runs: dict[Job, Result], reference: Errors, chance: Errors) -> Score:
    """A run that diverged counts as a constant guess, and so no error counts as worse."""
    finished = [run for run in runs.values() if run]
    tests = [run["test"] if run else chance for run in runs.values()]
    ratios = [
        statistics.geometric_mean(min(t[name], chance[name]) for t in tests) / reference[name]
        for name in chance
    ]
    learnable = [name for name in chance if reference[name] < CHANCE * chance[name]]
    return Score(
        mean=statistics.geometric_mean(ratios),
        worst=max(ratios),
        rate=next(iter(runs)).rate,
        seconds=statistics.mean([run["seconds"] for run in finished] or [0]),
        measured=statistics.mean([run["measured"] for run in finished] or [0]),
        diverged=len(runs) - len(finished),
        at_chance=sum(
            any(run["test"][name] > CHANCE * chance[name] for name in learnable) for run in finished
        ),
    )
