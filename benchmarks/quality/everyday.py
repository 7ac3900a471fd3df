"""Prints the everyday tables behind docs/measurements/quality.md: errors over the plain sum's.

The plain sum's rate is tuned first, and every contender runs at that rate.
"""

import argparse
import functools
import math
import random
import statistics
from collections.abc import Iterable
from pathlib import Path

from ..runs import workers
from ..tables import print_table
from .problems import EVERYDAY, FURTHER, PROBLEMS, Folders
from .search import Result, Run, tune
from .training import SMALL_BATCHES, Job, train

SEARCHED = "best of 8 weightings"
WEIGHTINGS = 8
# By the optimizer, and whether the batches are small.
LINE_UPS = {
    ("Adam", ""): ["balanced", "auto", SEARCHED],
    ("Adam", SMALL_BATCHES): ["balanced"],
    ("SGD", ""): ["balanced"],
    ("clipped SGD", ""): ["balanced"],
}
WITH_FIXED = ["balanced", "balanced, fixed", "auto", "auto, fixed"]

Runs = dict[Job, Result]


def _weightings(tasks: list[str]) -> list[tuple[tuple[str, float], ...]]:
    """The sum itself, and seven with each weight drawn between a quarter and four."""
    draw = random.Random(0).uniform
    powers = [[0.0] * len(tasks), *([draw(-1, 1) for _ in tasks] for _ in range(WEIGHTINGS - 1))]
    centred = ([4 ** (power - statistics.mean(row)) for power in row] for row in powers)
    return [tuple((task, round(w, 3)) for task, w in zip(tasks, row)) for row in centred]


def _contend(run: Run, contender: str, plain: dict[str, Runs], folders: Folders) -> dict[str, Runs]:
    """`plain` has the plain sum's runs on each problem, whose rate and seeds are used."""
    if contender == SEARCHED:
        trials = {}
        for name, runs in plain.items():
            first, tasks = next(iter(runs)), PROBLEMS[name](folders).tasks
            others = [first._replace(contender=weights) for weights in _weightings(tasks)[1:]]
            trials[name] = [first, *others], None
        return tune(run, trials, max(map(len, plain.values())))
    jobs = {
        name: [job._replace(contender=contender) for job in runs] for name, runs in plain.items()
    }
    found = run(job for listed in jobs.values() for job in listed)
    return {name: {job: found[job] for job in listed} for name, listed in jobs.items()}


def ratio(runs: Runs, plain: Runs) -> float:
    """The geometric mean over tasks and seeds. A seed on which the sum diverged is left out."""
    pairs = [(ours, theirs) for ours, theirs in zip(runs.values(), plain.values()) if theirs]
    if not all(ours for ours, _ in pairs):
        return math.inf
    return statistics.geometric_mean(
        ours["test"][task] / error
        for ours, theirs in pairs
        for task, error in theirs["test"].items()
    )


def _table(
    title: str, plain: dict[str, Runs], found: dict[str, dict[str, Runs]], names: Iterable[str]
) -> None:
    cells = {name: [ratio(runs[name], plain[name]) for runs in found.values()] for name in names}
    if cells:
        rows = [[name, f"{next(iter(plain[name])).rate:g}", *row] for name, row in cells.items()]
        means = map(statistics.geometric_mean, zip(*cells.values()))
        print_table(f"## {title}", ["problem", "rate", *found], [*rows, ["**all**", "", *means]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path, help="has snips.csv.gz and diamonds.csv.gz")
    parser.add_argument("--field", type=Path, help="has the other data sets; the docs list them")
    parser.add_argument("--mnist", type=Path, help="a folder of IDX files; by default, a download")
    names = [*EVERYDAY, *FURTHER]
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--log", type=Path, default=Path("runs/everyday.jsonl"))
    args = parser.parse_args()
    folders = Folders(args.tables or Path("data"), args.mnist, None, args.field or Path("data"))
    with workers(functools.partial(train, folders), args.log) as run:
        problems = {name: PROBLEMS[name](folders) for name in args.problems}
        for (optimizer, batches), contenders in LINE_UPS.items():
            trials = {
                name: (
                    [Job(name + batches, optimizer, "plain sum", r, 0) for r in p.rates[optimizer]],
                    None,
                )
                for name, p in problems.items()
            }
            plain = tune(run, trials, args.seeds)
            found = {
                contender: _contend(run, contender, plain, folders) for contender in contenders
            }
            title = optimizer + batches
            _table(title, plain, found, (name for name in problems if name in EVERYDAY))
            _table(
                f"{title}: further problems", plain, found, (n for n in problems if n in FURTHER)
            )
            if title == "Adam":
                plain = {name: plain[name] for name, p in problems.items() if p.regularisers}
                found = {name: _contend(run, name, plain, folders) for name in WITH_FIXED}
                _table("Adam: with the regulariser in `fixed`", plain, found, plain)


if __name__ == "__main__":
    main()
