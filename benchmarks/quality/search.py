"""Gives every contender the same tuning: the best of three rates, on validation data."""

import math
import statistics
from collections.abc import Callable, Iterable
from typing import Any

from .problems import Problem
from .training import Job

Result = dict[str, Any] | None
Run = Callable[[Iterable[Job]], dict[Job, Result]]


def _validation_error(result: Result, names: Iterable[str] | None) -> float:
    if result is None:
        return math.inf
    return statistics.geometric_mean(
        result["validation"][name] for name in names or result["validation"]
    )


def tune(
    run: Run, trials: dict[Any, tuple[list[Job], list[str] | None]], seeds: int
) -> dict[Any, dict[Job, Result]]:
    """Of each list of jobs, repeats with more seeds the one whose (named) errors are lowest."""
    first = run(job for jobs, _ in trials.values() for job in jobs)
    best = {
        key: min(jobs, key=lambda job: _validation_error(first[job], names))
        for key, (jobs, names) in trials.items()
    }
    repeats = {key: [job._replace(seed=n) for n in range(seeds)] for key, job in best.items()}
    results = run(job for jobs in repeats.values() for job in jobs)
    return {key: {job: results[job] for job in jobs} for key, jobs in repeats.items()}


def reference_trials(name: str, problem: Problem) -> dict[str, tuple[list[Job], list[str]]]:
    """The networks that errors are compared with. They use Adam, whatever the contenders use."""
    rates = problem.rates["Adam"]
    return {
        error: ([Job(name, "Adam", tuple(w.items()), r, 0) for w in tried for r in rates], [error])
        for error, tried in problem.references().items()
    }


def contender_trials(
    name: str, problem: Problem, optimizer: str, contenders: Iterable[str]
) -> dict[str, tuple[list[Job], list[str]]]:
    rates, errors = problem.rates[optimizer], list(problem.references())
    return {c: ([Job(name, optimizer, c, r, 0) for r in rates], errors) for c in contenders}
