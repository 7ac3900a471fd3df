"""Concave, disconnected and uneven fronts (ZDT and DTLZ), beside NSGA-II at equal time.

The problems are those of Zitzler, Deb and Thiele (2000) and Deb, Thiele, Laumanns and Zitzler
(2002). NSGA-II runs on pymoo's own versions of them, so the two sides check each other.
"""

import math
import statistics
import time
from collections.abc import Callable

import numpy as np
import torch
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.problems import get_problem
from torch import Tensor

from torch_mgda.pareto import Polytope, hypervolume, pareto_front

from .tables import print_table

POINTS = 100
SEEDS = 3


def _zdt(shape: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor], list[Tensor]]:
    def objectives(x: Tensor) -> list[Tensor]:
        g = 1 + 9 * x[1:].mean()
        return [x[0], g * shape(x[0], x[0] / g)]

    return objectives


def zdt6(x: Tensor) -> list[Tensor]:
    first = 1 - (-4 * x[0]).exp() * (6 * math.pi * x[0]).sin() ** 6
    g = 1 + 9 * x[1:].mean() ** 0.25
    return [first, g - first**2 / g]


def dtlz2(x: Tensor) -> Tensor:
    a, b = x[:2] * math.pi / 2
    radius = 1 + (x[2:] - 0.5).square().sum()
    return radius * torch.stack([a.cos() * b.cos(), a.cos() * b.sin(), a.sin()])


def dtlz7(x: Tensor) -> list[Tensor]:
    g = 2 + 9 * x[2:].mean()
    return [x[0], x[1], 3 * g - (x[:2] * (1 + (3 * math.pi * x[:2]).sin())).sum()]


PROBLEMS = {
    "zdt1": (_zdt(lambda _, ratio: 1 - ratio.sqrt()), 30),
    "zdt2": (_zdt(lambda _, ratio: 1 - ratio**2), 30),
    "zdt3": (_zdt(lambda x, ratio: 1 - ratio.sqrt() - ratio * (10 * math.pi * x).sin()), 30),
    "zdt6": (zdt6, 10),
    "dtlz2": (dtlz2, 12),
    "dtlz7": (dtlz7, 22),
}
REFERENCES = {"dtlz2": [1.1] * 3, "dtlz7": [1.1, 1.1, 6.6]}


def reference(name: str) -> list[float]:
    return REFERENCES.get(name, [1.1, 1.1])


def ours(name: str, seed: int) -> np.ndarray:
    """The front's points, as pymoo evaluates them."""
    objectives, size = PROBLEMS[name]
    box = Polytope(lower=np.zeros(size), upper=1)
    front = pareto_front(objectives, box, n=POINTS, seed=seed, progress=False)
    return get_problem(name, n_var=size).evaluate(front.x.numpy())


def _race(name: str, seed: int, generations: int) -> list[float]:
    start = time.process_time()
    front = ours(name, seed)
    budget = time.process_time() - start
    algorithm = NSGA2(pop_size=POINTS).setup(get_problem(name, n_var=PROBLEMS[name][1]), seed=seed)
    start, fronts = time.process_time(), []
    while len(fronts) < generations or time.process_time() - start < budget:
        algorithm.next()
        fronts.append((time.process_time() - start, algorithm.opt.get("F")))
    elapsed, in_time = next((t, values) for t, values in fronts if t >= budget)
    volumes = [hypervolume(f, reference(name)) for f in (front, in_time, fronts[-1][1])]
    return [budget, *volumes, max(elapsed, fronts[-1][0])]


def print_shaped_fronts(generations: int) -> None:
    torch.set_num_threads(1)
    rows = []
    for name in PROBLEMS:
        runs = [_race(name, seed, generations) for seed in range(SEEDS)]
        seconds, *volumes, long_seconds = map(statistics.mean, zip(*runs))
        rows.append([name.upper(), seconds, *(f"{v:.4f}" for v in volumes), long_seconds])
    header = ["problem", "ours, s", "ours", "NSGA-II at equal time"]
    print_table("Hypervolume", [*header, f"after {generations} generations", "those, s"], rows)
