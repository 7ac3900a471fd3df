"""A step of `ResidualMGDA` over its floor, its profile, and how it grows. All on one thread.

The floor is the forward pass, a plain backward pass, and BLAS's syrk and LAPACK's Cholesky
factorisation at the size of the step's own Jacobian.
"""

import collections
import contextlib
import resource
import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from torch_mgda import ResidualMGDA
from torch_mgda.residual import residual_mgda as residual_optimizer
from torch_mgda.residual import step as residual_step
from torch_mgda.samples import fast, folded, layers

from ..physics.base import Problem
from ..speed.measuring import isolated
from ..tables import print_table, spread
from .problems import PROBLEMS, FullBurgers

STAGES = {
    "reading the graph": [
        (residual_optimizer, "read_squares"),
        (residual_optimizer, "Layers"),
        (layers.Layers, "free"),
    ],
    "backward passes": [(fast.FastPath, "run")],
    "folding": [(folded.FoldedJacobian, "add")],
    "Gram matrix": [(folded.FoldedJacobian, "gram")],
    "solve": [(residual_step, "solve_in_rows")],
}


def _timed(function: Callable[[], object], calls: int) -> float:
    start = time.process_time()
    for _ in range(calls):
        function()
    return (time.process_time() - start) / calls


def _stepper(problem: Problem, warm_up: int) -> Callable[[], None]:
    optimizer = ResidualMGDA(problem.parameters())

    def step() -> None:
        optimizer.zero_grad()
        optimizer.combine(problem.losses()).backward()
        optimizer.step()

    _timed(step, warm_up)
    return step


def _profile(step: Callable[[], None], calls: int = 30) -> list[str]:
    spent: dict[str, float] = collections.defaultdict(float)

    def counted(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*args: Any) -> Any:
            start = time.process_time()
            result = function(*args)
            spent[stage] += time.process_time() - start
            return result

        return wrapper

    with contextlib.ExitStack() as stack:
        for stage, places in STAGES.items():
            for owner, name in places:
                stack.enter_context(
                    mock.patch.object(owner, name, counted(stage, getattr(owner, name)))
                )
        total = calls * _timed(step, calls)
    shares = [spent[stage] / total for stage in STAGES]
    return [f"{share:.0%}" for share in (*shares, 1 - sum(shares))]


def _floor_row(name: str) -> list[object]:
    torch.set_num_threads(1)
    threadpool_limits(1)
    torch.manual_seed(0)
    problem = PROBLEMS[name]()
    step = _stepper(problem, 100)
    residuals = problem.equations(problem.inside(problem.points).requires_grad_())
    count = sum(r.numel() for r in (residuals | problem.conditions()).values())
    width = sum(param.numel() for param in problem.parameters())
    rows = np.random.default_rng(0).standard_normal((min(count, residual_optimizer.GROUPS), width))

    def floor() -> None:
        sum(problem.losses().values()).backward()
        torch.linalg.cholesky_ex(torch.from_numpy(rows @ rows.T))  # NumPy calls syrk for this

    turns = [(_timed(step, 10), _timed(floor, 10)) for _ in range(9)]
    milliseconds = f"{1e3 * statistics.median(ours for ours, _ in turns):.0f}"
    return [name, milliseconds, spread([ours / least for ours, least in turns]), *_profile(step)]


def _growth_row(points: int, width: int) -> list[object]:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    problem = FullBurgers(width)
    problem.points = points
    seconds = _timed(_stepper(problem, 5), 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    parameters = sum(param.numel() for param in problem.parameters())
    return [f"{points:,}", f"{parameters:,}", f"{seconds:.3f}", peak]


def main() -> None:
    rows = (isolated(_floor_row, name) for name in ("full Burgers", "Kovasznay", "wave", "spring"))
    header = ["problem", "ms", "over the floor", *STAGES, "forward pass, and the rest"]
    print_table("## A step", header, rows)
    sizes = [(4096, 20), (40_960, 20), (100_000, 20), (4096, 66), (4096, 288), (512, 288)]
    header = ["points", "parameters", "seconds a step", "the process's peak, GB"]
    print_table("## Growth", header, (isolated(_growth_row, *size) for size in sizes))


if __name__ == "__main__":
    main()
