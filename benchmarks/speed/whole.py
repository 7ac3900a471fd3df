"""What whole runs cost, from the first step."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_mgda import MGDAOptimizer

from ..physics import training as physics
from ..quality.problems import PROBLEMS, Folders
from ..quality.schedule import rate_factor
from ..tables import print_table, spread
from ..validation import training as validation
from .workloads import Regressions

TURN = 25
Model = tuple[nn.Module, Callable[[], Any], int]
"""A network, what gives its next losses, and the number of steps."""


def _from_the_quality_benchmark(name: str, tables: Path) -> Model:
    problem = PROBLEMS[name](Folders(tables, None, None))
    return problem, lambda: problem.losses(problem.draw())[0], problem.steps


def _heads(tasks: int) -> Model:
    network = Regressions(
        nn.Sequential(nn.Linear(32, 32), nn.ReLU()), 32, torch.randn(64, 32), tasks
    )
    return network, lambda: network()[0], 400


def _total(losses: Any) -> Tensor:
    return sum(losses.values() if isinstance(losses, dict) else losses)


def _race(steps: int, *sides: Callable[[int], None]) -> list[float]:
    """The seconds of each side's steps. They take turns, to share the noise."""
    seconds = [0.0] * len(sides)
    for turn in range(0, steps, TURN):
        for number, step in enumerate(sides):
            start = time.perf_counter()
            for count in range(turn, turn + TURN):
                step(count)
            seconds[number] += time.perf_counter() - start
    return seconds


def _balanced_race(build: Callable[[], Model], seed: int) -> tuple[float, float, MGDAOptimizer]:
    def step(optimizer: Any, total: Any, losses: Callable[[], Any], number: int) -> None:
        optimizer.param_groups[0]["lr"] = 0.009 * rate_factor(number, steps)
        optimizer.zero_grad()
        total(losses()).backward()
        optimizer.step()

    sides = []
    for is_ours in (False, True):
        torch.manual_seed(seed)
        network, losses, steps = build()
        optimizer: Any = torch.optim.Adam(network.parameters())
        optimizer = MGDAOptimizer.balanced(optimizer) if is_ours else optimizer
        sides.append(partial(step, optimizer, optimizer.combine if is_ours else _total, losses))
    return *_race(steps, *sides), optimizer


def whole_runs(tables: Path | None, rounds: int) -> None:
    builds = {"Burgers": lambda: _from_the_quality_benchmark("Burgers", Path())}
    if tables:
        builds["raw QM9"] = lambda: _from_the_quality_benchmark("QM9 raw", tables)
    builds["100 heads"] = lambda: _heads(100)
    rows = []
    for name, build in builds.items():
        plain, ours, optimizers = zip(*(_balanced_race(build, seed) for seed in range(rounds)))
        ratios = [b / a for a, b in zip(plain, ours)]
        seconds = (statistics.median(side) for side in (plain, ours))
        measured = f"{optimizers[0].summary().measured:.1%}"
        rows.append([name, *seconds, spread(ratios), measured])
    header = ["run", "plain sum, s", "balanced, s", "ratio", "measuring steps"]
    print_table("balanced, over whole runs", header, rows)


def _print_ratios(title: str, seconds: dict[str, list[float]]) -> None:
    rows = [[name, plain, ours / plain] for name, (plain, ours) in seconds.items()]
    rows.append(["**all**", "", statistics.geometric_mean(row[2] for row in rows)])
    print_table(title, ["problem", "plain sum, s", "ratio"], rows)


def physics_runs() -> None:
    """On every third problem."""
    seconds = {}
    for name in list(physics.PROBLEMS)[::3]:
        jobs = (physics.Job(name, "Adam", side, 0.009, 0) for side in ("sum", "ours"))
        seconds[name] = _race(physics.STEPS, *(physics.build(job)[2] for job in jobs))
    _print_ratios("physics_informed, over whole runs", seconds)


def validation_runs(folders: Folders) -> None:
    """On every third problem."""
    seconds = {}
    for name in list(validation.PROBLEMS)[::3]:
        jobs = (validation.Job(name, side, 0.009, 0) for side in ("guess", "validation"))
        runs = [validation.build(folders, job) for job in jobs]
        sides = (lambda _, run=run: validation.step(*run, {}) for run in runs)
        seconds[name] = _race(runs[0][0].steps, *sides)
    _print_ratios("validation, over whole runs", seconds)
