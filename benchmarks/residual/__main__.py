"""Prints the tables of errors behind docs/measurements/physics.md.

Two of the peers are not among the extras: `pip install --no-deps scimba torchzero`.
"""

import argparse
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ..physics.__main__ import table
from ..physics.problems import CHOSEN_ON
from ..runs import workers
from ..tables import print_table
from .problems import UNSEEN
from .training import Job, train

SEEDS = range(3)
# Each peer's two settings. Those with a closure get float64, and that budget's longer time.
SETTINGS = {
    "physics_informed": (0.009, 0.027),
    "SOAP": (0.003, 0.009),
    **dict.fromkeys(("Adam, L-BFGS", "SSBroyden", "Levenberg-Marquardt"), (1.0, 100.0)),
}
PEERS = list(SETTINGS)[1:]

Run = Callable[[Iterable[Job]], dict[Job, Any]]


def errors(
    run: Run, contender: str, problems: Iterable[str], seeds: range = SEEDS
) -> dict[str, list[float]]:
    """By seed. A peer's setting is picked on the first seed, by the true error on other points."""
    settings = SETTINGS.get(contender, (0.0,))
    float64 = contender in PEERS[1:]
    trials = {p: [Job(p, contender, 0, each, float64) for each in settings] for p in problems}
    found = run(job for jobs in trials.values() for job in jobs)
    best = {p: min(jobs, key=lambda job: found[job]["validation"]) for p, jobs in trials.items()}
    found = run(job._replace(seed=seed) for job in best.values() for seed in seeds)
    return {p: [found[job._replace(seed=s)]["test"] for s in seeds] for p, job in best.items()}


def small(run: Run) -> None:
    for title, problems in (("Chosen on", CHOSEN_ON), ("Unseen", UNSEEN)):
        table(title, {c: errors(run, c, problems) for c in ("ours", "physics_informed")}, problems)


def peers(run: Run) -> None:
    table("Other optimizers", {c: errors(run, c, UNSEEN) for c in ("ours", *PEERS)}, UNSEEN)


def papers(run: Run) -> None:
    jobs = {
        "Burgers, float32": Job("full Burgers", "ours", 0),
        "the same, at a constant rate": Job("full Burgers", "ours, constant rate", 0),
        "Burgers, float64, five budgets": Job("full Burgers", "ours", 0, float64=True, budgets=5),
        "Allen-Cahn, float32, two budgets": Job("Allen-Cahn", "ours", 0, budgets=2),
        "the same, with the start built in, one budget": Job("started Allen-Cahn", "ours", 0),
    }
    found = run(job._replace(seed=seed) for job in jobs.values() for seed in SEEDS)
    rows = []
    for name, job in jobs.items():
        runs = [found[job._replace(seed=seed)] for seed in SEEDS]
        costs = (f"{statistics.mean(r[key] for r in runs):.0f}" for key in ("steps", "seconds"))
        rows.append([name, ", ".join(f"{r['test']:.1e}" for r in runs), *costs])
    print_table("## As the papers set them", ["run", "each seed", "steps", "CPU seconds"], rows)


def main() -> None:
    tables = {function.__name__: function for function in (small, papers, peers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"some of {list(tables)}; by default all")
    parser.add_argument("--log", type=Path, default=Path("runs/residual.jsonl"))
    args = parser.parse_args()
    with workers(train, args.log) as run:
        for name in args.tables or tables:
            tables[name](run)


if __name__ == "__main__":
    main()
