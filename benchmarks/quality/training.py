"""One training run."""

import math
import time
import warnings
from typing import Any, NamedTuple

import torch

from .contenders import CONTENDERS, scalarized
from .problems import PROBLEMS, Folders

WARM_UP = 50
CHECK_EVERY = 50


class Job(NamedTuple):
    problem: str
    optimizer: str
    contender: str | tuple[tuple[str, float], ...]
    """A key of CONTENDERS, or the weights of a sum of some of the losses."""
    rate: float
    seed: int


def rate_factor(step: int, steps: int) -> float:
    """Ending at a rate of zero keeps the last steps' noise out of the comparison."""
    return min((step + 1) / WARM_UP, 1 - step / steps)


def train(folders: Folders, job: Job) -> dict[str, Any] | None:
    """The errors by split, the processor time and the share of measuring steps.

    None if the run diverged.
    """
    warnings.simplefilter("ignore")
    torch.set_flush_denormal(True)  # a collapsing run would otherwise crawl
    torch.manual_seed(job.seed)
    problem = PROBLEMS[job.problem](folders)
    params = list(problem.parameters())
    if job.optimizer == "Adam":
        optimizer = torch.optim.Adam(params, job.rate, fused=True)
    else:
        optimizer = torch.optim.SGD(params, job.rate, momentum=0.9, fused=True)
    if isinstance(job.contender, str):
        step = CONTENDERS[job.contender](problem, optimizer)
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
    return errors | {"seconds": seconds, "measured": measured / problem.steps}
