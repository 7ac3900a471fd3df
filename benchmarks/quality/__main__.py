"""Prints the tables of docs/quality-tables.md."""

import argparse
import functools
import math
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ..runs import run_all
from ..tables import print_table
from .scenarios import SCENARIOS, Folders
from .training import SETTINGS, Job, train

Metrics = dict[str, float]
Run = Callable[[Iterable[Job]], dict[Job, Any]]

# The losses to multiply by 1e-3 and 1e3: (scenario, its number of tasks, which of them).
RESCALED = [
    ("two digits", 2, (0, 1)),
    ("easy regression", 3, (0, 2)),
    ("reconstruction", 3, (0, 2)),
]
RESCALED += [("Fashion", 20, (0,))]


def shortfall(name: str, value: float, target: float) -> float:
    """In units of the allowance: one point of accuracy, or a tenth of an error."""
    return 10 * (value / target - 1) if name.endswith("error") else target - value


def worst_shortfall(metrics: Metrics, targets: Metrics) -> float:
    return max(shortfall(name, metrics[name], targets[name]) for name in targets)


def search(run: Run, scenario: str, optimizer: str) -> Job:
    """The weights whose worst task is closest to that task's best on the grid, in validation."""
    results = run(
        Job(scenario, optimizer, "sum", 0, weights) for weights in SCENARIOS[scenario].grid
    )
    scores = {job: result["validation"] for job, result in results.items() if result}
    best = {
        name: (min if name.endswith("error") else max)(score[name] for score in scores.values())
        for name in next(iter(scores.values()))
    }
    return min(scores, key=lambda job: worst_shortfall(scores[job], best))


def mean_metrics(results: Iterable[Any]) -> Metrics | None:
    tests = [result and result["test"] for result in results]
    return (
        {name: statistics.mean(test[name] for test in tests) for name in tests[0]}
        if all(tests)
        else None
    )


def settings_for(scenario: str) -> list[str]:
    if "scaled decoder" in scenario:  # it is there to explain one failure
        return ["features"]
    return [s for s in SETTINGS if s != "defaults" and (s != "features" or scenario != "Poisson")]


def compare(run: Run, scenario: str, optimizer: str, seeds: int, other_seeds: int) -> None:
    tuned = search(run, scenario, optimizer)
    groups = {
        "searched sum": [tuned._replace(seed=seed) for seed in range(seeds)],
        "defaults": [Job(scenario, optimizer, "defaults", seed) for seed in range(seeds)],
    }
    for setting in ["sum", *settings_for(scenario)]:
        name = "plain sum" if setting == "sum" else setting
        groups[name] = [Job(scenario, optimizer, setting, seed) for seed in range(other_seeds)]
    results = run(job for jobs in groups.values() for job in jobs)
    means = {name: mean_metrics(results[job] for job in jobs) for name, jobs in groups.items()}
    targets = means["searched sum"] or results[tuned]["test"]

    def cells(metrics: Metrics | None) -> list[str]:
        if metrics is None:
            return ["diverged", *[""] * len(targets)]
        values = [
            f"{v:.3g}" if name.endswith("error") else f"{v:.1f}" for name, v in metrics.items()
        ]
        return [f"{round(worst_shortfall(metrics, targets), 1) + 0.0:.4g}", *values]

    weights = ", ".join(f"{weight:.2g}" for weight in tuned.weights[:3]) + ", ..." * (
        len(tuned.weights) > 3
    )
    rows = ([name, len(groups[name]), *cells(metrics)] for name, metrics in means.items())
    title = f"### {scenario}, {optimizer}\n\nSearched weights: {weights}."
    print_table(title, ["setting", "seeds", "shortfall", *targets], rows)


def invariance(run: Run) -> None:
    def rescaled(scenario: str, count: int, task: int, factor: float) -> Job:
        return Job(
            scenario,
            "Adam",
            "defaults",
            0,
            tuple(factor if t == task else 1.0 for t in range(count)),
        )

    cases = {
        (s, t): [rescaled(s, n, t, f) for f in (1e-3, 1e3)]
        for s, n, tasks in RESCALED
        for t in tasks
    }
    bases = {scenario: Job(scenario, "Adam", "defaults", 0) for scenario, _ in cases}
    results = run([*bases.values(), *(job for jobs in cases.values() for job in jobs)])

    def change(job: Job) -> float:
        before, after = (results[j] and results[j]["test"] for j in (bases[job.scenario], job))
        return (
            max(abs(after[n] - before[n]) for n in before if not n.endswith("error"))
            if after
            else math.nan
        )

    rows = ([scenario, task, *map(change, jobs)] for (scenario, task), jobs in cases.items())
    title = "### One loss rescaled\n\nThe largest change of an accuracy: defaults, Adam, seed 0."
    print_table(title, ["scenario", "loss", "x 0.001", "x 1000"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", type=Path, help="a folder of IDX files; by default, a download")
    parser.add_argument("--fashion", type=Path, help="the same for Fashion-MNIST")
    parser.add_argument("--scenarios", nargs="+", choices=list(SCENARIOS), default=list(SCENARIOS))
    parser.add_argument(
        "--seeds", type=int, default=3, help="for the defaults and the searched sum"
    )
    parser.add_argument("--other-seeds", type=int, default=1)
    parser.add_argument("--log", type=Path, default=Path("runs/quality.jsonl"))
    args = parser.parse_args()
    run = functools.partial(
        run_all, functools.partial(train, Folders(args.mnist, args.fashion)), log=args.log
    )
    for scenario in args.scenarios:
        for optimizer in ("Adam", "SGD"):
            compare(run, scenario, optimizer, args.seeds, args.other_seeds)
    invariance(run)


if __name__ == "__main__":
    main()
