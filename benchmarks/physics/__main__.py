"""Prints the tables of docs/measurements/physics.md. Every contender gets the same two rates."""

import argparse
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ..runs import workers
from ..tables import print_table
from .problems import CHOSEN_ON, FURTHER, PROBLEMS, STALLING
from .training import FIXED, Job, train

RATES = {"Adam": (0.009, 0.027), "SOAP": (0.003, 0.009)}
SEEDS = range(3)
COLLAPSED = 0.5  # an error from which a run counts as no solution at all
BEST_FIXED = "best fixed weight"
PEERS = ["sum", BEST_FIXED, "gradient norms", "annealing", "ConFIG"]
PARTS = ["the sum, at our length", "without the solve", "without the length"]

Run = Callable[[Iterable[Job]], dict[Job, Any]]
Errors = dict[str, list[float]]
"""Each problem's test errors, by seed."""


def _error(result: Any, split: str = "test") -> float:
    return result[split]["solution"] if result else 1.0  # that of the zero function


def tuned(run: Run, optimizer: str, contender: str, problems: Iterable[str]) -> dict[str, Job]:
    """Each problem's best job on the first seed, by the true error on other points."""
    names = ["sum", *FIXED] if contender == BEST_FIXED else [contender]
    trials = {
        problem: [
            Job(problem, optimizer, name, rate, 0) for name in names for rate in RATES[optimizer]
        ]
        for problem in problems
    }
    found = run(job for jobs in trials.values() for job in jobs)
    return {
        p: min(jobs, key=lambda j: _error(found[j], "validation")) for p, jobs in trials.items()
    }


def errors(run: Run, jobs: dict[str, Job], read: Callable[[Any], float] = _error) -> Errors:
    found = run(job._replace(seed=seed) for job in jobs.values() for seed in SEEDS)
    return {p: [read(found[job._replace(seed=s)]) for s in SEEDS] for p, job in jobs.items()}


def table(title: str, columns: dict[str, Errors], problems: Iterable[str]) -> None:
    """The first column is the one that the last row compares with the others."""
    means = {p: [statistics.geometric_mean(c[p]) for c in columns.values()] for p in problems}
    marks = {p: ["†" * sum(e > COLLAPSED for e in c[p]) for c in columns.values()] for p in means}
    rows = [[p, *(f"{mean:.2g}{mark}" for mean, mark in zip(means[p], marks[p]))] for p in means]
    overall = [statistics.geometric_mean(column) for column in zip(*means.values())]
    last = [
        f"**{next(iter(columns))}, over each**",
        *(f"{overall[0] / each:.2g}" for each in overall),
    ]
    print_table(f"## {title}", ["problem", *columns], [*rows, last])


def print_tables(run: Run) -> None:
    jobs = {name: tuned(run, "Adam", name, PROBLEMS) for name in ["ours", *PEERS]}
    adam = {name: errors(run, chosen) for name, chosen in jobs.items()}
    table("Adam", adam, CHOSEN_ON)
    table("Adam: a problem that stalls", adam, STALLING)
    table("Adam: four further problems", adam, FURTHER)

    names = ["ours", "sum", "gradient norms"]
    table("SOAP", {n: errors(run, tuned(run, "SOAP", n, CHOSEN_ON)) for n in names}, CHOSEN_ON)

    parts = {name: errors(run, tuned(run, "Adam", name, CHOSEN_ON)) for name in PARTS}
    table("The rule's parts", {"ours": adam["ours"], **parts, "sum": adam["sum"]}, CHOSEN_ON)

    finishing = {p: job._replace(contender="ours, then L-BFGS") for p, job in jobs["ours"].items()}
    after = {
        f"L-BFGS, {key}": errors(
            run, finishing, lambda result, key=key: result[key] if result else 1.0
        )
        for key in ("last weights", "weights of 1")
    }
    table("Finishing with L-BFGS", after | {"before": adam["ours"]}, PROBLEMS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--log", type=Path, default=Path("runs/physics.jsonl"))
    with workers(train, parser.parse_args().log) as run:
        print_tables(run)


if __name__ == "__main__":
    main()
