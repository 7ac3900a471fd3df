"""One run of a scenario, on the plain sum or under `balanced`."""

import math
import statistics
import warnings
from typing import Any, NamedTuple

import torch

from torch_mgda import MGDAOptimizer

from .model import INPUTS, Model
from .scenarios import BATCH, STEPS, draw

Result = dict[str, Any]


class Job(NamedTuple):
    scenario: int
    balanced: bool
    rate: float
    seed: int


def train(job: Job) -> Result:
    """The tasks' errors by split, and whether a repair was announced."""
    torch.manual_seed(1000 * job.scenario + job.seed)
    model = Model(draw(job.scenario))
    splits = {split: torch.randn(2000, INPUTS) for split in ("validation", "test")}
    if model.scenario.trained_start:
        _train_first_task(model)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        _train(model, job)
    errors = {
        split: [float(f"{e:.4g}") for e in model.errors(x, STEPS)] for split, x in splits.items()
    }
    return errors | {"warned": any("balanced is raising" in str(w.message) for w in said)}


def _train_first_task(model: Model) -> None:
    adam = torch.optim.Adam(model.parameters(), fused=True)
    for step, x in enumerate(torch.randn(STEPS, 4 * BATCH, INPUTS)):
        adam.param_groups[0]["lr"] = 0.03 * (1 - step / STEPS)
        adam.zero_grad()
        model.task_loss(0, x, model.trunk(x), -2).backward()
        adam.step()
    model.start[0].load_state_dict(model.trunk.state_dict())


def _train(model: Model, job: Job) -> None:
    scenario, params = model.scenario, list(model.parameters())
    optimizer: Any = (
        torch.optim.Adam(params, job.rate, foreach=True)
        if "Adam" in scenario.optimizer
        else torch.optim.SGD(params, job.rate, momentum=0.9, foreach=True)
    )
    optimizer = MGDAOptimizer.balanced(optimizer) if job.balanced else optimizer
    critic = torch.optim.Adam(model.critic[0].parameters(), 0.003, fused=True)
    scaler = torch.amp.GradScaler("cpu", 1024.0, enabled=scenario.loop == "scaler")
    micro_batches = 4 if "accumulated" in scenario.loop else 1
    divisor = 1 if "undivided" in scenario.loop else micro_batches
    for step, batch in enumerate(torch.randn(STEPS, BATCH, INPUTS)):
        optimizer.param_groups[0]["lr"] = job.rate * min(2 - 2 * step / STEPS, 1.0)
        for task, head in enumerate(model.heads):
            if model.has("reset", task) == step:
                head.reset_parameters()
        if scenario.extra == "adversarial":
            critic.zero_grad()
            model.critic_loss(batch, step).backward()
            critic.step()
        optimizer.zero_grad()
        for x in batch.chunk(micro_batches):
            losses = model.losses(x, step)
            total = optimizer.combine(losses) if job.balanced else sum(losses.values())
            scaler.scale(total / divisor).backward()
        if "clipped" in scenario.optimizer:
            scaler.unscale_(optimizer)
            torch.nn.utils.clip_grad_norm_(params, 1.0)
        scaler.step(optimizer)
        scaler.update()
        if step % 20 == 0 and not math.isfinite(params[0].detach().sum()):
            return


def error(result: Result, split: str = "test") -> float:
    return statistics.geometric_mean(result[split])
