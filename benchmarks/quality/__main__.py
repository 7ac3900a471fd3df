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
from .causes import print_causes
from .scenarios import SCENARIOS, Folders
from .training import SETTINGS, Job, train

Metrics = dict[str, float]
Run = Callable[[Iterable[Job]], dict[Job, Any]]

# The losses to multiply by 1e-3 and 1e3.
RESCALED = {
    "two digits": (0, 1),
    "easy regression": (0, 2),
    "reconstruction": (0, 2),
    "Fashion": (0,),
}
FACTORS = (1e-3, 1e3)
# With two tasks, these take the same steps as the defaults.
NEED_THREE_TASKS = ('rescale="geometric"', 'method="mgda3"')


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


def mean(runs: list[Metrics]) -> Metrics:
    return {name: statistics.mean(metrics[name] for metrics in runs) for name in runs[0]}


def count_tasks(scenario: str) -> int:
    return len(SCENARIOS[scenario].grid[0])


def settings_for(scenario: str) -> list[str]:
    if "scaled decoder" in scenario:  # it is there to explain one failure
        return ["defaults", "features", 'normalize="tempered"']
    skipped = NEED_THREE_TASKS if count_tasks(scenario) == 2 else ()
    return [s for s in SETTINGS if s not in skipped and (s, scenario) != ("features", "Poisson")]


def cells(runs: list[Metrics | None], targets: list[Metrics]) -> list[str]:
    """A row of the table, from a setting's runs and the searched sum's with the same seeds."""

    def behind(metrics: Metrics, target: Metrics) -> str:
        return f"{round(worst_shortfall(metrics, target), 1) + 0.0:.4g}"

    by_seed = ", ".join(behind(*pair) if pair[0] else "diverged" for pair in zip(runs, targets))
    if not all(runs):
        return ["diverged", by_seed, *[""] * len(targets[0])]
    metrics = mean(runs)
    values = [f"{v:.3g}" if name.endswith("error") else f"{v:.1f}" for name, v in metrics.items()]
    return [behind(metrics, mean(targets)), by_seed, *values]


def compare(run: Run, scenario: str, optimizer: str, seeds: int) -> None:
    tuned = search(run, scenario, optimizer)
    jobs = {"searched sum": tuned, "plain sum": Job(scenario, optimizer, "sum", 0)}
    jobs |= {setting: Job(scenario, optimizer, setting, 0) for setting in settings_for(scenario)}
    groups = {name: [job._replace(seed=n) for n in range(seeds)] for name, job in jobs.items()}
    results = run(job for group in groups.values() for job in group)
    tests = {
        name: [results[job] and results[job]["test"] for job in group]
        for name, group in groups.items()
    }
    # Where the searched weights diverge on another seed, the seed that chose them stands in.
    targets = [metrics or results[tuned]["test"] for metrics in tests["searched sum"]]
    weights = [f"{weight:.3g}" for weight in tuned.weights]
    weights = weights if len(weights) <= 3 else [*weights[:3], "and so on"]
    print_table(
        f"## {scenario}, {optimizer}\n\nSearched weights: {', '.join(weights)}.",
        ["setting", "shortfall", "by seed", *targets[0]],
        ([name, *cells(runs, targets)] for name, runs in tests.items()),
    )


def invariance(run: Run, setting: str) -> None:
    def variants(scenario: str, task: int) -> list[Job]:
        """As it is, and then with each factor on that task's loss."""
        base, tasks = Job(scenario, "Adam", setting, 0), range(count_tasks(scenario))
        weights = (tuple(factor if t == task else 1.0 for t in tasks) for factor in FACTORS)
        return [base, *(base._replace(weights=each) for each in weights)]

    cases = {
        (scenario, task): variants(scenario, task)
        for scenario, tasks in RESCALED.items()
        for task in tasks
        if setting in settings_for(scenario)
    }
    results = run(job for jobs in cases.values() for job in jobs)

    def change(base: Job, job: Job) -> float:
        if results[job] is None:
            return math.nan
        before, after = results[base]["test"], results[job]["test"]
        return max(abs(after[n] - before[n]) for n in before if not n.endswith("error"))

    print_table(
        f"## One loss rescaled, {setting}\n\nThe largest change of an accuracy: Adam, seed 0.",
        ["scenario", "loss", *(f"x {factor:g}" for factor in FACTORS)],
        ([*case, *(change(base, job) for job in jobs)] for case, (base, *jobs) in cases.items()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", type=Path, help="a folder of IDX files; by default, a download")
    parser.add_argument("--fashion", type=Path, help="the same for Fashion-MNIST")
    parser.add_argument("--scenarios", nargs="+", choices=list(SCENARIOS), default=list(SCENARIOS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--log", type=Path, default=Path("runs/quality.jsonl"))
    args = parser.parse_args()
    folders = Folders(args.mnist, args.fashion)
    run = functools.partial(run_all, functools.partial(train, folders), log=args.log)
    for scenario in args.scenarios:
        for optimizer in ("Adam", "SGD"):
            compare(run, scenario, optimizer, args.seeds)
    for setting in ("defaults", 'rescale="geometric"'):
        invariance(run, setting)
    print_causes(folders)


if __name__ == "__main__":
    main()
