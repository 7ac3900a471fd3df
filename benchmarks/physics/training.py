"""One run on one problem."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mgda import MGDAOptimizer

from ..quality.schedule import rate_factor
from . import ablations, peers
from .base import Problem
from .problems import PROBLEMS

STEPS, LBFGS_STEPS, LBFGS_POINTS = 2000, 200, 512
FIXED = {f"conditions x {weight:g}": weight for weight in (0.01, 10, 100, 10_000)}
PEERS: dict[str, Callable[[list[Tensor]], peers.Backward]] = {
    "sum": functools.partial(peers.fixed, 1.0),
    **{name: functools.partial(peers.fixed, weight) for name, weight in FIXED.items()},
    "gradient norms": peers.gradient_norms,
    "annealing": peers.annealing,
    "ConFIG": peers.config,
}
RULES = {
    "ours": lambda: "physics_informed",
    "ours, then L-BFGS": lambda: "physics_informed",
    "balanced": lambda: "balanced",
    "the sum, at our length": ablations.LengthAlone,
    "without the solve": ablations.WithoutSolve,
    "without the length": ablations.WithoutLength,
}


class Job(NamedTuple):
    problem: str
    optimizer: str
    contender: str
    rate: float
    seed: int


def build(job: Job) -> tuple[Problem, torch.optim.Optimizer, Callable[[int], None]]:
    """The problem, its optimizer, and what takes the step of a given number."""
    torch.manual_seed(job.seed)
    problem = PROBLEMS[job.problem]()
    params = list(problem.parameters())
    optimizer: Any = _optimizer(job, params)
    if job.contender in RULES:
        optimizer = MGDAOptimizer(optimizer, rule=RULES[job.contender]())
    peer = PEERS[job.contender](params) if job.contender in PEERS else None

    def step(number: int) -> None:
        optimizer.param_groups[0]["lr"] = job.rate * rate_factor(number, STEPS)
        optimizer.zero_grad()
        if peer:
            peer(problem.losses(), number)
        else:
            optimizer.combine(problem.losses()).backward()
        optimizer.step()

    return problem, optimizer, step


def train(job: Job) -> dict[str, Any] | None:
    """The errors by split. None if the run diverged."""
    warnings.simplefilter("ignore")
    torch.set_flush_denormal(True)
    problem, optimizer, step = build(job)
    try:
        for number in range(STEPS):
            step(number)
    except (ValueError, torch.linalg.LinAlgError):  # how the peers' solvers meet an overflow
        return None
    found: dict[str, Any] = {s: {"solution": problem.error(s)} for s in ("validation", "test")}
    if not math.isfinite(found["test"]["solution"]):
        return None
    if job.contender.endswith("L-BFGS"):
        found["last weights"] = _after_lbfgs(problem, optimizer.weighted_sum)
        found["weights of 1"] = _after_lbfgs(problem, lambda losses: sum(losses.values()))
    return found


def _optimizer(job: Job, params: list[Tensor]) -> torch.optim.Optimizer:
    if job.optimizer == "Adam":
        return torch.optim.Adam(params, job.rate, fused=True)
    from pytorch_optimizer import SOAP  # slow to import

    return SOAP(params, job.rate, betas=(0.95, 0.95), weight_decay=0.0)


def _after_lbfgs(problem: Problem, total: Callable[[dict[str, Tensor]], Tensor]) -> float:
    """The test error after L-BFGS on fixed points. The network is then put back."""
    before = {name: value.clone() for name, value in problem.state_dict().items()}
    lbfgs = torch.optim.LBFGS(
        problem.parameters(), 1, LBFGS_STEPS, None, 0, 0, 50, line_search_fn="strong_wolfe"
    )
    problem.points = LBFGS_POINTS

    def closure() -> Tensor:
        torch.manual_seed(0)
        lbfgs.zero_grad()
        (loss := total(problem.losses())).backward()
        return loss

    lbfgs.step(closure)
    error = problem.error("test")
    problem.load_state_dict(before)
    return error if math.isfinite(error) else 1.0
