"""Prints a table of docs/measurements/quality.md. Ours uses the plain sum's best rate."""

import argparse
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from ..runs import workers
from ..tables import print_table
from .scenarios import Scenario, draw
from .training import Job, Result, error, train

# The rule's constants were chosen on the scenarios from 0 to 199.
UNSEEN = 1000


class Comparison(NamedTuple):
    job: Job
    ratio: float
    """The error over the plain sum's, as a geometric mean over the tasks."""
    worst_task: float
    warned: bool


def compare(
    run: Callable[[Iterable[Job]], dict[Job, Result]], numbers: Iterable[int], seeds: int
) -> list[Comparison]:
    trials = [[Job(n, False, rate, 0) for rate in draw(n).rates()] for n in numbers]
    tried = run(job for jobs in trials for job in jobs)
    best = [min(jobs, key=lambda job: error(tried[job], "validation")) for jobs in trials]
    pairs = [
        (job._replace(seed=seed), job._replace(seed=seed, balanced=True))
        for job in best
        for seed in range(seeds)
    ]
    found = run(job for pair in pairs for job in pair)
    return [
        Comparison(
            ours,
            error(found[ours]) / error(found[plain]),
            max(a / b for a, b in zip(found[ours]["test"], found[plain]["test"])),
            found[ours]["warned"],
        )
        for plain, ours in pairs
    ]


GROUPS: dict[str, Callable[[Scenario], bool]] = {
    "**all**": lambda s: True,
    "losses in scale": lambda s: s.in_scale,
    "a loss out of scale": lambda s: not s.in_scale,
    "Adam": lambda s: "Adam" in s.optimizer,
    "SGD": lambda s: s.optimizer == "SGD",
    "clipped SGD": lambda s: s.optimizer == "clipped SGD",
    "a trained start": lambda s: s.trained_start,
}


def _row(runs: list[Comparison]) -> list[object]:
    ratios, silent = [run.ratio for run in runs], [run for run in runs if not run.warned]
    return [
        len(runs),
        statistics.fmean(ratios),
        statistics.geometric_mean(ratios),
        len(runs) - len(silent),
        max((run.ratio for run in silent), default=1.0),
        max((run.worst_task for run in silent), default=1.0),
        max(ratios),
        sum(ratio > 2 for ratio in ratios),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=UNSEEN, help="the first scenario's number")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--worst", type=int, default=0, help="also describe this many runs")
    parser.add_argument("--log", type=Path, default=Path("runs/harm.jsonl"))
    args = parser.parse_args()
    with workers(train, args.log) as run:
        runs = compare(run, range(args.first, args.first + args.count), args.seeds)
        groups = {n: [r for r in runs if has(draw(r.job.scenario))] for n, has in GROUPS.items()}
        header = ["runs", "number", "mean", "geometric mean", "warned"]
        header += ["worst unwarned", "worst task, unwarned", "worst", "over 2"]
        print_table(
            "## Error over the sum's", header, ([n, *_row(g)] for n, g in groups.items() if g)
        )
        for worst in sorted(runs, key=lambda run: -run.ratio)[: args.worst]:
            print(worst, draw(worst.job.scenario), sep="\n    ")


if __name__ == "__main__":
    main()
