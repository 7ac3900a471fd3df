"""One run on one problem."""

import math
import time
import warnings
from typing import Any, NamedTuple

import torch

from torch_mgda import MGDAOptimizer

from ..quality.problems.base import Folders
from ..quality.schedule import rate_factor
from .base import Problem
from .further import FURTHER
from .problems import CHOSEN_ON
from .second_set import SECOND_SET

PROBLEMS = CHOSEN_ON | SECOND_SET | FURTHER
Factors = tuple[tuple[str, float], ...]
"""On the helpers' coefficients."""


class Job(NamedTuple):
    problem: str
    contender: str | Factors
    """ "guess", "more rows", "primary", "validation", or a plain sum with these factors."""
    rate: float
    seed: int


def step(problem: Problem, optimizer: torch.optim.Optimizer, factors: dict[str, float]) -> None:
    losses = problem.losses()
    optimizer.zero_grad()
    if isinstance(optimizer, MGDAOptimizer):
        if getattr(optimizer, "wants_validation", False):
            losses["held out"] = problem.held_out_loss()
        optimizer.combine(losses).backward()
    else:
        sum(factors[n] * loss if n in factors else loss for n, loss in losses.items()).backward()
    optimizer.step()


def build(folders: Folders, job: Job) -> tuple[Problem, torch.optim.Optimizer]:
    torch.manual_seed(job.seed)
    problem = PROBLEMS[job.problem](folders)
    optimizer = torch.optim.Adam(problem.parameters(), job.rate, fused=True)
    if job.contender == "more rows":
        problem.rows["labelled"] = torch.cat([problem.rows["labelled"], problem.rows["held out"]])
    elif job.contender == "primary":
        optimizer = MGDAOptimizer.balanced(optimizer, primary="main")
    elif job.contender == "validation":
        optimizer = MGDAOptimizer.balanced(optimizer, primary="main", validation="held out")
    return problem, optimizer


def train(folders: Folders, job: Job) -> dict[str, Any]:
    """The errors by split and, for our goals, the summary's weights."""
    warnings.simplefilter("ignore")
    torch.set_flush_denormal(True)
    problem, optimizer = build(folders, job)
    factors = {} if isinstance(job.contender, str) else dict(job.contender)
    start = time.process_time()
    for number in range(problem.steps):
        optimizer.param_groups[0]["lr"] = job.rate * rate_factor(number, problem.steps)
        step(problem, optimizer, factors)
    found: dict[str, Any] = {"seconds": time.process_time() - start}
    with torch.no_grad():
        for split in ("held out", "selection", "test"):
            error = problem.eval().error_on(problem.rows[split])
            found[split] = error if math.isfinite(error) else 1e9
    if isinstance(optimizer, MGDAOptimizer):
        found["weights"] = optimizer.summary().weights
        found["coefficients"] = optimizer.summary().coefficients
    return found
