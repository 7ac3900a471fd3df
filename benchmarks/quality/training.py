"""One training run."""

import math
import time
import warnings
from typing import Any, NamedTuple

import torch

from .contenders import CONTENDERS, VARIANTS, Ours, scalarized
from .problems import PROBLEMS, Folders
from .problems.everyday.base import Everyday
from .schedule import rate_factor

CHECK_EVERY = 50
SMALL_BATCHES = ", small batches"
"""After an everyday problem's name, for batches of a quarter of the size."""


class Job(NamedTuple):
    problem: str
    optimizer: str
    contender: str | tuple[tuple[str, float], ...]
    """A key of CONTENDERS, or the weights of a sum of some of the losses."""
    rate: float
    seed: int


def _clip(optimizer: torch.optim.Optimizer, *_: object) -> None:
    torch.nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 1.0)


def train(folders: Folders, job: Job) -> dict[str, Any] | None:
    """The errors by split, the processor time and the share of measuring steps.

    None if the run diverged.
    """
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = _train(folders, job)
    return result and result | {"takeover": any("taken over" in str(w.message) for w in said)}


def _train(folders: Folders, job: Job) -> dict[str, Any] | None:
    torch.set_flush_denormal(True)  # a collapsing run would otherwise crawl
    name = job.problem.removesuffix(SMALL_BATCHES)
    torch.manual_seed(job.seed)
    problem = PROBLEMS[name](folders)
    params = list(problem.parameters())
    if isinstance(problem, Everyday) and name != job.problem:
        problem.batch //= 4
    if job.optimizer == "Adam":
        optimizer = torch.optim.Adam(params, job.rate, fused=True)
    else:
        optimizer = torch.optim.SGD(params, job.rate, momentum=0.9, fused=True)
    if job.optimizer == "clipped SGD":
        optimizer.register_step_pre_hook(_clip)
    if isinstance(job.contender, str):
        step = (CONTENDERS | VARIANTS)[job.contender](problem, optimizer)
    else:
        step = scalarized(torch.sum, problem, optimizer, dict(job.contender))

    start, measured = time.process_time(), 0
    for number in range(problem.steps):
        optimizer.param_groups[0]["lr"] = job.rate * rate_factor(number, problem.steps)
        optimizer.zero_grad()
        try:
            measured += step(problem.draw())
        except (ValueError, torch.linalg.LinAlgError):  # how TorchJD's solvers meet an overflow
            return None
        if number % CHECK_EVERY == 0 and not all(param.isfinite().all() for param in params):
            return None
    seconds = time.process_time() - start
    errors = {split: problem.errors(split) for split in ("validation", "test")}
    if not all(math.isfinite(e) for split in errors.values() for e in split.values()):
        return None
    found = errors | {"seconds": seconds, "measured": measured / problem.steps}
    if isinstance(step, Ours):
        summary = step.optimizer.summary()
        found |= {"weights": summary.weights, "advice": summary.advice}
    return found
