"""Prints the tables of docs/measurements/goals.md, and plots the fronts."""

import argparse
import functools
import math
import statistics
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..quality.search import Run
from ..runs import workers
from ..tables import print_table
from .problems import DRIFTING, HELPED, LIMITED
from .training import Job, train

MULTIPLIER_RATES = (0.01, 1.0, 100.0)
MARKERS = {"balanced": "o", "auto": "s", "multiplier": "x"}
Point = dict[str, float]


def _price(point: Point, front: list[Point]) -> float:
    """The main loss over that of the best fixed weight whose other loss is no higher."""
    ordered = sorted(front, key=lambda found: found["other"])
    best = np.minimum.accumulate([found["main"] for found in ordered])
    others = np.log([found["other"] for found in ordered])
    return point["main"] / math.exp(np.interp(math.log(point["other"]), others, np.log(best)))


def limits(run: Run, names: list[str], plot: Path) -> None:
    sweeps = {n: [Job(n, "weight", (w,)) for w in LIMITED[n].sweep] for n in names}
    cases = {
        (name, limit): {rule: [Job(name, rule, ("limits", limit))] for rule in ("balanced", "auto")}
        | {"multiplier": [Job(name, "multiplier", (limit, rate)) for rate in MULTIPLIER_RATES]}
        for name in names
        for limit in LIMITED[name].limits
    }
    listed = [*sweeps.values(), *(jobs for case in cases.values() for jobs in case.values())]
    found = {job: result["test"] for job, result in run(j for js in listed for j in js).items()}

    figure, rows = Figure(figsize=(3.2 * len(names), 3.2), layout="constrained"), []
    panels = dict(zip(names, figure.subplots(1, len(names), squeeze=False)[0]))
    for name, axes in panels.items():
        front = [(found[job]["other"], found[job]["main"]) for job in sweeps[name]]
        axes.semilogx(*zip(*front), ".-", color="0.6", label="fixed weights")
        axes.set(title=name, xlabel="limited loss", ylabel="main loss")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    for number, ((name, limit), case) in enumerate(cases.items()):
        rows.append([name, f"{limit:g}"])
        panels[name].axvline(limit, color="0.8", lw=0.8)
        for colour, (method, jobs) in enumerate(case.items()):
            # The multiplier gets the rate that ends nearest to the limit.
            point = min(map(found.get, jobs), key=lambda p: abs(math.log(p["other"] / limit)))
            price = _price(point, [found[job] for job in sweeps[name]])
            rows[-1].append(f"{point['other'] / limit:.2f}, {price:.2f}")
            label = None if number else method
            panels[name].plot(
                point["other"],
                point["main"],
                f"C{colour}{MARKERS[method]}",
                label=label,
                mfc="none",
            )
    figure.axes[0].legend()
    figure.savefig(plot, dpi=90)
    print_table("## Limits: final loss / limit, and price", ["problem", "limit", *MARKERS], rows)


def tight_drift(run: Run, seeds: int) -> None:
    """The hardest case: the learning rate's noise alone keeps this loss over its limit for long."""
    limit = LIMITED["retain"].limits[0]
    jobs = {
        name: [Job(name, "balanced", ("limits", limit), seed) for seed in range(seeds)]
        for name in DRIFTING
    }
    found = run(job for listed in jobs.values() for job in listed)
    rows = [[n, *(found[j]["test"]["other"] / limit for j in js)] for n, js in jobs.items()]
    header = ["problem", *(f"seed {seed}" for seed in range(seeds))]
    print_table("## The tight limit on the drift: final loss / limit", header, rows)


def primary(run: Run, seeds: int) -> None:
    settings = {"plain sum": ("weight", (1.0,)), "alone": ("weight", (0.0,))}
    for rule in ("balanced", "auto"):
        settings[f"{rule}, primary"] = rule, ("primary", "main")
        settings[f"{rule}, priority 10"] = rule, ("priority", 10)
    jobs = {
        (n, s): [Job(n, *how, k) for k in range(seeds)]
        for n in HELPED
        for s, how in settings.items()
    }
    found = run(job for listed in jobs.values() for job in listed)
    errors = {
        key: 100 * statistics.mean(found[j]["test"]["main"] for j in js) for key, js in jobs.items()
    }
    rows = [[name, *(f"{errors[name, s]:.1f}" for s in settings)] for name in HELPED]
    print_table("## A primary task: test error, %", ["helper", *settings], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", type=Path, help="a folder of IDX files; by default, a download")
    parser.add_argument("--problems", nargs="+", choices=list(LIMITED), default=list(LIMITED))
    parser.add_argument("--seeds", type=int, default=3, help="for the last two tables")
    parser.add_argument("--log", type=Path, default=Path("runs/goals.jsonl"))
    parser.add_argument("--plot", type=Path, default=Path("limits.png"))
    args = parser.parse_args()
    with workers(functools.partial(train, args.mnist), args.log) as run:
        limits(run, args.problems, args.plot)
        tight_drift(run, args.seeds)
        primary(run, args.seeds)


if __name__ == "__main__":
    main()
