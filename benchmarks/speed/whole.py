"""What whole runs cost, from the first step."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_mgda import MGDAOptimizer

from ..quality.problems import PROBLEMS, Folders
from ..quality.schedule import rate_factor
from ..tables import print_table, spread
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


def _race(build: Callable[[], Model], seed: int) -> tuple[float, float, MGDAOptimizer]:
    """The seconds of the plain sum and of `balanced`. They take turns, to share the noise."""
    runs, seconds = [], [0.0, 0.0]
    for wrap in (lambda adam: adam, MGDAOptimizer.balanced):
        torch.manual_seed(seed)
        network, losses, steps = build()
        runs.append((wrap(torch.optim.Adam(network.parameters())), losses))
    for turn in range(0, steps, TURN):
        for side, (optimizer, losses) in enumerate(runs):
            start = time.perf_counter()
            for step in range(turn, turn + TURN):
                optimizer.param_groups[0]["lr"] = 0.009 * rate_factor(step, steps)
                optimizer.zero_grad()
                (optimizer.combine if side else _total)(losses()).backward()
                optimizer.step()
            seconds[side] += time.perf_counter() - start
    return *seconds, runs[1][0]


def whole_runs(tables: Path | None, rounds: int) -> None:
    builds = {"Burgers": lambda: _from_the_quality_benchmark("Burgers", Path())}
    if tables:
        builds["raw QM9"] = lambda: _from_the_quality_benchmark("QM9 raw", tables)
    builds["100 heads"] = lambda: _heads(100)
    rows = []
    for name, build in builds.items():
        plain, ours, optimizers = zip(*(_race(build, seed) for seed in range(rounds)))
        ratios = [b / a for a, b in zip(plain, ours)]
        seconds = (statistics.median(side) for side in (plain, ours))
        measured = f"{optimizers[0].summary().measured:.1%}"
        rows.append([name, *seconds, spread(ratios), measured])
    header = ["run", "plain sum, s", "balanced, s", "ratio", "measuring steps"]
    print_table("balanced, over whole runs", header, rows)
