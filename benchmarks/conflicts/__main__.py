"""Prints the tables on stopping and on groups in docs/measurements/conflicts.md."""

import argparse
import functools
import statistics
from pathlib import Path

from ..quality.problems.base import Folders
from ..runs import run_all, workers
from ..tables import print_table
from . import groups, stopping

SEEDS = range(3)


def print_stopping(folders: Folders, logs: Path) -> None:
    cases = [(data, schedule) for data in stopping.DATA for schedule in stopping.SCHEDULES]
    jobs = [stopping.Job(*case, seed) for case in cases for seed in SEEDS]
    found = run_all(functools.partial(stopping.train, folders), jobs, logs / "stopping.jsonl")
    rows = ([*c, *stopping.row([found[stopping.Job(*c, s)] for s in SEEDS])] for c in cases)
    header = ["data", "rate", "noise: stops at", "error", "validation: stops at", "error"]
    print_table("## Stopping", [*header, "the whole run's error"], rows)


def print_groups(folders: Folders, logs: Path) -> None:
    """Each contender has the best of three rates, by its first seed's validation error."""
    rows = []
    with workers(functools.partial(groups.train, folders), logs / "groups.jsonl") as run:

        def tuned(table: str, by_seed: list) -> list[dict]:
            splits = [split and tuple(map(tuple, split)) for split in by_seed]
            trials = run(groups.Job(table, splits[0], rate, 0) for rate in groups.RATES)
            rate = min(trials, key=lambda job: trials[job]["validation"]).rate
            return list(run(groups.Job(table, splits[s], rate, s) for s in SEEDS).values())

        for table in groups.TABLES:
            together = tuned(table, [None for _ in SEEDS])
            suggested = [result["suggested"][1] for result in together]
            at_random = [groups.shuffled(split, seed) for split, seed in zip(suggested, SEEDS)]
            one, *others = (
                statistics.geometric_mean(result["test"] for result in results)
                for results in (together, tuned(table, suggested), tuned(table, at_random))
            )
            counts = ("/".join(str(len(s)) for s in result["suggested"]) for result in together)
            rows.append([table, ", ".join(counts), f"{one:.3g}", *(x / one for x in others)])
    header = ["data", "groups: early/middle/end", "one network", "suggested", "random"]
    print_table("## Groups", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path, required=True, help="has qm9 and sarcos, as .csv.gz")
    parser.add_argument("--field", type=Path, required=True, help="has tox21.csv.gz")
    parser.add_argument("--mnist", type=Path, help="a folder of IDX files; by default, a download")
    parser.add_argument("--logs", type=Path, default=Path("runs"), help="a folder")
    args = parser.parse_args()
    folders = Folders(args.tables, args.mnist, None, args.field)
    print_stopping(folders, args.logs)
    print_groups(folders, args.logs)


if __name__ == "__main__":
    main()
