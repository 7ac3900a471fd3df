"""One training run of one scenario."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchjd.aggregation import MGDAWeighting, UPGradWeighting

from torch_mgda import MGDAOptimizer, Report

from .scenarios import SCENARIOS, Folders, Scenario, Weights

# TorchJD's weightings, on raw gradients and without rescaling, give TorchJD's own directions.
AS_TORCHJD = {"normalize": "none", "rescale": "none"}
SETTINGS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "features": {},
    'normalize="tempered"': {"normalize": "tempered"},
    'rescale="geometric"': {"rescale": "geometric"},
    'rescale="sum"': {"rescale": "sum"},
    'normalize="none"': {"normalize": "none"},
    'normalize="loss"': {"normalize": "loss"},
    'normalize="newton"': {"normalize": "newton"},
    'method="mgda3"': {"method": "mgda3"},
    "TorchJD MGDA": {"method": MGDAWeighting(), **AS_TORCHJD},
    "TorchJD UPGrad": {"method": UPGradWeighting(), **AS_TORCHJD},
}


class Job(NamedTuple):
    scenario: str
    optimizer: str
    setting: str
    """A key of SETTINGS, or "sum"."""
    seed: int
    weights: Weights | None = None
    """They multiply the losses first."""


Watch = Callable[[Scenario, list[Tensor], Tensor, Report], None]
"""Sees each MGDA step's model, losses, features and report, with the graph still there."""


def train(
    folders: Folders, job: Job, watch: Watch | None = None
) -> dict[str, dict[str, float]] | None:
    """The metrics by split, or None if the run diverged."""
    torch.manual_seed(job.seed)
    model = SCENARIOS[job.scenario](folders)
    rate = model.rates[job.optimizer]
    if job.optimizer == "Adam":
        optimizer = torch.optim.Adam(model.parameters(), rate)
    else:
        optimizer = torch.optim.SGD(model.parameters(), rate, momentum=0.9)
    if job.setting != "sum":
        optimizer = MGDAOptimizer(optimizer, **SETTINGS[job.setting])
    # Ending at a rate of zero keeps the last steps' noise out of the comparison.
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda t: min(1, 4 * (1 - t / model.steps))
    )
    for _ in range(model.steps):
        losses, features = model()
        if job.weights:
            losses = [weight * loss for weight, loss in zip(job.weights, losses)]
        if not sum(losses).isfinite():
            return None
        optimizer.zero_grad()
        if job.setting == "sum":
            sum(losses).backward()
        else:
            compared_at = features if job.setting == "features" else None
            optimizer.combine(losses, features=compared_at).backward(retain_graph=bool(watch))
            if watch:
                watch(model, losses, features, optimizer.report)
        optimizer.step()
        schedule.step()
    return {split: model.metrics(split) for split in ("validation", "test")}
