"""One run on one problem."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mgda import MGDAOptimizer, rules
from torch_mgda.rules import physics_informed

from ..quality.schedule import rate_factor
from . import peers
from .problems import PROBLEMS

STEPS, LBFGS_STEPS, LBFGS_POINTS = 2000, 500, 1024
FIXED = {f"conditions x {weight:g}": weight for weight in (0.01, 10, 100, 10_000)}
PEERS: dict[str, Callable[[list[Tensor]], peers.Backward]] = {
    "sum": functools.partial(peers.fixed, 1.0),
    **{name: functools.partial(peers.fixed, weight) for name, weight in FIXED.items()},
    "gradient norms": peers.gradient_norms,
    "annealing": peers.annealing,
    "ConFIG": peers.config,
}


class Job(NamedTuple):
    problem: str
    optimizer: str
    contender: str
    rate: float
    seed: int


def train(job: Job) -> dict[str, Any] | None:
    """The errors by split. None if the run diverged."""
    warnings.simplefilter("ignore")
    torch.set_flush_denormal(True)
    torch.manual_seed(job.seed)
    problem = PROBLEMS[job.problem]()
    params = list(problem.parameters())
    inner = _optimizer(job, params)
    for setting in job.contender.split()[1:]:
        name, value = setting.split("=")
        setattr(physics_informed, name, float(value))
    optimizer = MGDAOptimizer(inner, rule=rules.PhysicsInformed())
    for step in range(STEPS):
        inner.param_groups[0]["lr"] = job.rate * rate_factor(step, STEPS)
        optimizer.zero_grad()
        optimizer.combine(problem.losses()).backward()
        optimizer.step()

    errors = {split: {"solution": problem.error(split)} for split in ("validation", "test")}
    vars(physics_informed).update(DEFAULTS)
    return errors if math.isfinite(errors["test"]["solution"]) else None


DEFAULTS = {k: v for k, v in vars(physics_informed).items() if k.isupper()}


def _optimizer(job: Job, params: list[Tensor]) -> torch.optim.Optimizer:
    if job.optimizer == "Adam":
        return torch.optim.Adam(params, job.rate, fused=True)
    from pytorch_optimizer import SOAP

    return SOAP(params, job.rate, betas=(0.95, 0.95), weight_decay=0.0)
