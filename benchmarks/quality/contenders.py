"""The ways of weighting the losses. Each turns a problem and its optimizer into one step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torchjd import aggregation, autojac, scalarization

from torch_mgda import MGDAOptimizer

from .libmtl import LibMTL
from .problems import Problem

Step = Callable[[Any], bool]
"""Trains on a batch. Returns whether it measured each task's gradient."""
Contender = Callable[[Problem, Optimizer], Step]


def _stacked(problem: Problem, batch: Any, weights: dict[str, float] | None = None) -> Tensor:
    return torch.stack(list(problem.losses(batch, weights)[0].values()))


def scalarized(
    total: Callable[[Tensor], Tensor],
    problem: Problem,
    optimizer: Optimizer,
    weights: dict[str, float] | None = None,
) -> Step:
    def step(batch: Any) -> bool:
        total(_stacked(problem, batch, weights)).backward()
        optimizer.step()
        return False

    return step


def uncertainty(problem: Problem, optimizer: Optimizer) -> Step:
    weighting = scalarization.UW(len(problem.tasks))
    optimizer.param_groups[0]["params"].extend(weighting.parameters())
    return scalarized(weighting, problem, optimizer)


def famo(problem: Problem, optimizer: Optimizer) -> Step:
    weighting = scalarization.FAMO(len(problem.tasks))
    descend = scalarized(weighting, problem, optimizer)

    def step(batch: Any) -> bool:
        descend(batch)
        weighting.update(_stacked(problem, batch).detach())
        return False

    return step


def aggregated(build: Callable[[], Any], problem: Problem, optimizer: Optimizer) -> Step:
    aggregator, trunk = build(), list(problem.trunk.parameters())

    def step(batch: Any) -> bool:
        named, features = problem.losses(batch)
        losses = list(named.values())
        if features is None:
            autojac.backward(losses, inputs=trunk, parallel_chunk_size=1)
        else:
            heads = [list(head.parameters()) for head in problem.heads]
            autojac.mtl_backward(losses, features, tasks_params=heads, shared_params=trunk)
        autojac.jac_to_grad(trunk, aggregator)
        for param in trunk:  # a fused optimizer needs the parameter's memory order
            if param.grad.stride() != param.stride():
                param.grad = torch.empty_like(param).copy_(param.grad)
        optimizer.step()
        return True

    return step


def nash(problem: Problem, optimizer: Optimizer) -> Step:
    """A solve can take as long as fifty steps, so its weights are kept for ten."""
    build = partial(aggregation.NashMTL, len(problem.tasks), update_weights_every=10)
    return aggregated(build, problem, optimizer)


class Ours:
    def __init__(
        self,
        wrap: Callable[..., MGDAOptimizer],
        problem: Problem,
        inner: Optimizer,
        fixes: bool = False,
    ) -> None:
        self.problem = problem
        self.optimizer = wrap(inner, fixed=problem.regularisers) if fixes else wrap(inner)

    def __call__(self, batch: Any) -> bool:
        self.optimizer.combine(self.problem.losses(batch)[0]).backward()
        self.optimizer.step()
        return self.optimizer.report.age == 0


CONTENDERS: dict[str, Contender] = {
    "plain sum": partial(scalarized, torch.sum),
    "sum of log-losses": partial(scalarized, lambda losses: losses.log().sum()),
    "defaults": partial(Ours, MGDAOptimizer),
    "balanced": partial(Ours, MGDAOptimizer.balanced),
    "auto": partial(Ours, MGDAOptimizer.auto),
    "auto, every=1": partial(Ours, partial(MGDAOptimizer.auto, every=1)),
    "TorchJD MGDA": partial(aggregated, aggregation.MGDA),
    "TorchJD UPGrad": partial(aggregated, aggregation.UPGrad),
    "TorchJD ConFIG": partial(aggregated, aggregation.ConFIG),
    # Without a limit, its solver takes ten minutes a run where the losses' scales differ widely.
    "TorchJD FairGrad": partial(aggregated, partial(aggregation.FairGrad, alpha=2, max_iters=25)),
    "TorchJD FAMO": famo,
    "TorchJD UW": uncertainty,
    "TorchJD Nash-MTL": nash,  # LibMTL's release lacks it
    "LibMTL GradNorm": partial(LibMTL, "GradNorm", alpha=1.5),  # these are LibMTL's defaults
    "LibMTL DWA": partial(LibMTL, "DWA", T=2.0),
}
MODES: dict[str, Contender] = {
    mode: partial(Ours, partial(MGDAOptimizer.balanced, mode=mode))
    for mode in ("exact", "batched", "sketch", "features")
} | {"its own choice": partial(Ours, MGDAOptimizer.balanced)}
VARIANTS: dict[str, Contender] = MODES | {
    "within=1": partial(Ours, partial(MGDAOptimizer.balanced, within=1)),
    "auto, for its warnings": partial(Ours, MGDAOptimizer.auto),
    "balanced, fixed": partial(Ours, MGDAOptimizer.balanced, fixes=True),
    "auto, fixed": partial(Ours, MGDAOptimizer.auto, fixes=True),
}
