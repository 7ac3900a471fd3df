"""One run on a problem with two losses."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torch_mgda import MGDAOptimizer

from ..quality.schedule import rate_factor
from .problems import DRIFTING, HELPED, LIMITED


class Job(NamedTuple):
    problem: str
    method: str
    """ "weight", "multiplier", or a class method of `MGDAOptimizer`."""
    setting: tuple[Any, ...]
    """The weight; the limit and the multiplier's rate; or a goal's name and value."""
    seed: int = 0


def train(folder: Path | None, job: Job) -> dict[str, dict[str, float]]:
    warnings.simplefilter("ignore")
    build = (LIMITED | DRIFTING | HELPED)[job.problem]
    build(folder)  # this fills the caches, and may use random numbers
    torch.manual_seed(job.seed)
    problem = build(folder)
    optimizer = torch.optim.Adam(problem.parameters(), fused=True)
    weight = job.setting[0] if job.method == "weight" else 0.0
    if job.method in ("balanced", "auto"):
        goal, value = job.setting
        value = {"limits": {"other": value}, "priority": {"main": value}}.get(goal, value)
        optimizer = getattr(MGDAOptimizer, job.method)(optimizer, **{goal: value})
    for step in range(problem.steps):
        optimizer.param_groups[0]["lr"] = problem.rate * rate_factor(step, problem.steps)
        losses = problem.losses(problem.draw())
        optimizer.zero_grad()
        if isinstance(optimizer, MGDAOptimizer):
            optimizer.combine(losses).backward()
        else:
            (losses["main"] + weight * losses["other"]).backward()
        optimizer.step()
        if job.method == "multiplier":  # projected ascent on the Lagrangian
            limit, rate = job.setting
            weight = max(weight + rate * (losses["other"].item() - limit), 0.0)
    return {split: problem.final(split) for split in ("validation", "test")}
