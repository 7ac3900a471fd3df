"""Prints a table of docs/measurements/quality.md: what is left of one bad batch?

A run is forked at one step. One copy gets a bad batch there, and both then go on for 300 steps.
"""

import argparse
import copy
import math
import random
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_mgda import MGDAOptimizer, ResidualMGDA

from ..runs import run_all
from ..tables import print_table
from .__main__ import UNSEEN

STEPS_AFTER, AVERAGED_STEPS, BATCH = 300, 30, 64
FACTOR = 2.0  # by which the two copies' weights may differ

COEFFICIENTS: dict[str, Callable[[float], float]] = {
    "steady": lambda share: 1.0,
    "jumps up": lambda share: 0.01 if share < 1 else 1.0,
    "jumps down": lambda share: 100.0 if share < 1 else 1.0,
    "ramps": lambda share: min(share, 1.0),
    "starts at zero": lambda share: float(share >= 1),
}
"""One loss's coefficient, by the share of the steps until it has its last value."""


class Regression(nn.Module):
    """A few noisy labels, and a second loss whose targets agree with them more or less."""

    tasks = ("main", "other")

    def __init__(self, rng: random.Random) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 1), nn.Flatten(0))
        self.truth = torch.randn(8) / 8**0.5
        self.other = self.truth + rng.choice((0.3, 1.0)) * torch.randn(8) / 8**0.5
        self.few = torch.randn(200, 8)
        self.labels = (self.few @ self.truth).tanh() + 0.2 * torch.randn(200)
        self.held_out = torch.randn(256, 8)
        x = torch.randn(2000, 8)
        self.limit = float(((x @ self.truth).tanh() - (x @ self.other).tanh()).square().mean()) / 3

    def residuals(self) -> dict[str, Tensor]:
        rows = torch.randint(len(self.few), (BATCH,))
        x = torch.randn(BATCH, 8)
        main, other = self.net(torch.cat([self.few[rows], x])).chunk(2)
        return {"main": main - self.labels[rows], "other": other - (x @ self.other).tanh()}

    def error(self) -> Tensor:
        return (self.net(self.held_out) - (self.held_out @ self.truth).tanh()).square().mean()


class Decay(nn.Module):
    """u' + k u = 0, with k unknown, and readings that have a noise of 1%."""

    tasks = ("equation", "data")

    def __init__(self, rng: random.Random) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1))
        self.k = nn.Parameter(torch.zeros(()))
        self.sensors = torch.linspace(0, 1, 32)[:, None]
        self.truth = (-rng.uniform(1, 3) * self.sensors).exp()
        self.readings = self.truth + 0.01 * torch.randn_like(self.truth)

    def residuals(self) -> dict[str, Tensor]:
        t = torch.rand(32, 1, requires_grad=True)
        (slope,) = torch.autograd.grad((u := self.net(t)).sum(), t, create_graph=True)
        return {"equation": slope + self.k * u, "data": self.net(self.sensors) - self.readings}

    def error(self) -> Tensor:
        return (self.net(self.sensors) - self.truth).norm() / self.truth.norm()


KINDS: dict[str, Callable[[Any, Any], Any]] = {
    "physics_informed": lambda model, inner: MGDAOptimizer.physics_informed(inner),
    "limits": lambda model, inner: MGDAOptimizer.balanced(inner, limits={"other": model.limit}),
    "primary": lambda model, inner: MGDAOptimizer.balanced(inner, primary="main"),
    "validation": lambda model, inner: MGDAOptimizer.balanced(
        inner, primary="main", validation="held out"
    ),
    "ResidualMGDA": lambda model, inner: ResidualMGDA(model.parameters()),
}


class Job(NamedTuple):
    kind: str
    number: int


class Run:
    def __init__(self, job: Job) -> None:
        rng = random.Random(job.number)
        torch.manual_seed(job.number)
        is_physics = job.kind in ("physics_informed", "ResidualMGDA")
        self.model = Decay(rng) if is_physics else Regression(rng)
        params = list(self.model.parameters())
        inner = (
            torch.optim.Adam(params, 0.01, betas=(0.9, 0.99), fused=True)
            if is_physics or rng.random() < 0.6
            else torch.optim.SGD(params, 0.03, momentum=0.5, foreach=True)
        )
        self.optimizer = KINDS[job.kind](self.model, inner)
        self.rate = self.optimizer.param_groups[0]["lr"]
        # A limit is on its loss as it is passed, so there the other coefficient changes.
        self.changing = "main" if job.kind == "limits" else rng.choice(self.model.tasks)
        self.coefficient = rng.choice(list(COEFFICIENTS))
        self.changed_at = rng.randrange(20, 100)
        self.spoilt = rng.choice(self.model.tasks)
        self.wrong_by = 10.0 ** rng.choice((2, 3, 4))
        self.bad_at = rng.randrange(4) if rng.random() < 0.25 else rng.randrange(4, 150)
        self.waits_for_measurement = rng.random() < 0.5
        self.steps = 0

    def step(self, wrong_by: float = 0.0) -> None:
        """`wrong_by` is added to one residual. With NaN, that loss is left out instead."""
        model, optimizer = self.model, self.optimizer
        residuals = model.residuals()
        if math.isnan(wrong_by):
            del residuals[self.spoilt]
        elif wrong_by:
            error = torch.zeros_like(residuals[self.spoilt])
            error[0] = wrong_by
            residuals[self.spoilt] = residuals[self.spoilt] + error
        losses = {task: residual.square().mean() for task, residual in residuals.items()}
        coefficient = COEFFICIENTS[self.coefficient](self.steps / self.changed_at)
        losses = {t: coefficient * x if t == self.changing else x for t, x in losses.items()}
        if getattr(optimizer, "wants_validation", False):
            losses["held out"] = model.error()
        left = (self.bad_at + STEPS_AFTER - self.steps) / STEPS_AFTER
        optimizer.param_groups[0]["lr"] = self.rate * max(min(left, 1.0), 0.1)
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        if isinstance(model, Regression):  # or the bad batch would ruin the plain sum's run too
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        self.steps += 1

    def finished(self, wrong_by: float = 0.0) -> tuple[list[float], float]:
        """A copy's last weights and error. `wrong_by` concerns its next batch alone."""
        run = copy.deepcopy(self)
        torch.manual_seed(0)
        run.step(wrong_by)
        weights = []
        for left in reversed(range(STEPS_AFTER)):
            run.step()
            if left < AVERAGED_STEPS:
                report = run.optimizer.report
                weights.append(report.weights[list(map(report.tasks.index, run.model.tasks))])
        return torch.stack(weights).mean(0).tolist(), run.model.error().item()

    def measures_next(self) -> bool:
        run = copy.deepcopy(self)
        run.step()
        return run.optimizer.report.age == 0


def _apart(first: list[float], second: list[float]) -> float:
    return max(max(a / b, b / a) if a * b else math.inf for a, b in zip(first, second))


def train(job: Job) -> dict[str, float]:
    """The factors on the weights and on the error. A run that fails gets a control: is the
    model as far from the clean one if that batch merely lacks the loss?
    """
    warnings.simplefilter("ignore")
    run = Run(job)
    while run.steps < run.bad_at or (run.waits_for_measurement and not run.measures_next()):
        run.step()
    run.bad_at = run.steps
    weights, error = run.finished()
    bad_weights, bad_error = run.finished(run.wrong_by)
    found = {"weights": _apart(weights, bad_weights), "error": bad_error / error}
    if found["weights"] > FACTOR:
        found["control"] = _apart(weights, run.finished(math.nan)[0])
    return {key: float(f"{value:.3g}") for key, value in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    parser.add_argument("--first", type=int, default=UNSEEN, help="the first run's number")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--log", type=Path, default=Path("runs/recovery.jsonl"))
    args = parser.parse_args()
    numbers = range(args.first, args.first + args.count)
    found = run_all(train, [Job(k, n) for k in args.kinds for n in numbers], args.log)
    rows = []
    for kind in args.kinds:
        runs = [found[Job(kind, number)] for number in numbers]
        weights, errors = ([run[key] for run in runs] for key in ("weights", "error"))
        failed = [run for run in runs if run["weights"] > FACTOR]
        chaotic = sum(run["control"] > FACTOR for run in failed)
        ends = [f(values) for values in (weights, errors) for f in (statistics.median, max)]
        rows.append([kind, len(runs) - len(failed), chaotic, *ends])
    header = ["under", "within 2", "over 2 without that loss too"]
    header += ["weights: median", "worst", "error: median", "worst"]
    print_table("## 300 steps after one bad batch", header, rows)


if __name__ == "__main__":
    main()
