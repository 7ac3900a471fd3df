"""Prints the tables behind docs/measurements/goals.md. All use the guess's best rate."""

import argparse
import functools
import statistics
from pathlib import Path

from ..quality.problems.base import Folders
from ..runs import workers
from ..tables import print_table
from .further import FURTHER
from .problems import CHOSEN_ON
from .second_set import SECOND_SET
from .sweep import TRIALS, Run, sweep
from .training import PROBLEMS, Job, train

RATES, SEEDS = (0.003, 0.009, 0.027), range(3)
GROUPS = {
    "Eight problems that it was chosen on": CHOSEN_ON,
    "Six more that it was chosen on": SECOND_SET,
    "Six unseen problems": FURTHER,
}


def tuned_guesses(run: Run) -> dict[str, Job]:
    trials = {name: [Job(name, "guess", rate, 0) for rate in RATES] for name in PROBLEMS}
    found = run(job for jobs in trials.values() for job in jobs)
    return {n: min(jobs, key=lambda job: found[job]["held out"]) for n, jobs in trials.items()}


def errors(run: Run, jobs: dict[str, Job], split: str = "test") -> dict[str, float]:
    """Each job's geometric mean over the seeds."""
    repeats = {name: [job._replace(seed=seed) for seed in SEEDS] for name, job in jobs.items()}
    found = run(job for listed in repeats.values() for job in listed)
    return {n: statistics.geometric_mean(found[j][split] for j in js) for n, js in repeats.items()}


def _pasted(job: Job, weights: dict[str, float]) -> Job:
    factors = ((name, weight / weights["main"]) for name, weight in weights.items())
    return job._replace(contender=tuple((n, float(f"{f:.3g}")) for n, f in factors if n != "main"))


def print_tables(run: Run, folders: Folders) -> None:
    guesses = tuned_guesses(run)
    helpers = {name: list(kind(folders).helpers()) for name, kind in PROBLEMS.items()}
    swept, baseline = sweep(run, guesses, helpers), errors(run, guesses)
    columns = {
        name: {problem: job._replace(contender=name) for problem, job in guesses.items()}
        for name in ("validation", "primary", "more rows")
    }
    ours = run(columns["validation"].values())
    columns["its weights, pasted"] = {j.problem: _pasted(j, r["weights"]) for j, r in ours.items()}
    for trials in (5, 10, TRIALS):
        columns[f"Optuna, {trials} runs"] = {name: best[trials - 1] for name, best in swept.items()}
    found = {title: errors(run, jobs) for title, jobs in columns.items()}
    for title, names in GROUPS.items():
        cells = {n: [column[n] / baseline[n] for column in found.values()] for n in names}
        means = map(statistics.geometric_mean, zip(*cells.values()))
        rows = [*([name, *row] for name, row in cells.items()), ["**all**", *means]]
        print_table(f"## {title}", ["problem", *found], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tables", type=Path, help="has qm9.csv.gz, sarcos.csv.gz and diamonds.csv.gz"
    )
    parser.add_argument("--mnist", type=Path, help="a folder of IDX files; by default, a download")
    parser.add_argument("--log", type=Path, default=Path("runs/validation.jsonl"))
    args = parser.parse_args()
    folders = Folders(args.tables or Path("data"), args.mnist, None)
    with workers(functools.partial(train, folders), args.log) as run:
        print_tables(run, folders)


if __name__ == "__main__":
    main()
