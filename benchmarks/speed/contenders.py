"""Ways to get from a network to `.grad`. The optimizer's step, the same for all, is left out."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torchjd import autogram, autojac
from torchjd.aggregation import MGDA, MGDAWeighting

from torch_mgda import MGDAOptimizer

from .workloads import Network

Step = Callable[[], object]
Contender = Callable[[Network], Step]


def plain_sum(network: Network) -> Step:
    return lambda: sum(network()[0]).backward()


def bare_passes(network: Network) -> Step:
    trunk = list(network.trunk.parameters())
    reached = [trunk + list(head.parameters()) for head in network.heads]

    def step() -> None:
        losses = network()[0]
        for loss, params in zip(losses, reached):
            torch.autograd.grad(loss, params, retain_graph=loss is not losses[-1])

    return step


def ours(network: Network, use_features: bool = False, **options: Any) -> Step:
    optimizer = MGDAOptimizer(torch.optim.SGD(network.parameters()), **options)

    def step() -> None:
        losses, features = network()
        optimizer.combine(losses, features=features if use_features else None).backward()

    return step


def torchjd_autojac(network: Network, chunk: int | None, by_gramian: bool) -> Step:
    trunk, aggregator = list(network.trunk.parameters()), MGDA()
    heads = [list(head.parameters()) for head in network.heads]

    def step() -> None:
        losses, features = network()
        if features is None:
            autojac.backward(losses, inputs=trunk, parallel_chunk_size=chunk)
        else:
            autojac.mtl_backward(
                losses, features, tasks_params=heads, shared_params=trunk, parallel_chunk_size=chunk
            )
        autojac.jac_to_grad(trunk, aggregator, optimize_gramian_computation=by_gramian)

    return step


def torchjd_autogram(network: Network) -> Step:
    engine, weighting = autogram.Engine(network.trunk, batch_dim=None), MGDAWeighting()

    def step() -> None:
        losses = torch.stack(network()[0])
        losses.backward(weighting(engine.compute_gramian(losses)))

    return step


OURS: dict[str, Contender] = {
    "plain sum": plain_sum,
    "bare passes": bare_passes,
    "exact": ours,
    "batched": partial(ours, batched=True),
    "features": partial(ours, use_features=True),
    "sketch": partial(ours, sketch=2**18),
}
TORCHJD: dict[str, Contender] = {
    "chunks of 1": partial(torchjd_autojac, chunk=1, by_gramian=False),
    "chunks of 1, by Gramian": partial(torchjd_autojac, chunk=1, by_gramian=True),
    "vmap, by Gramian": partial(torchjd_autojac, chunk=None, by_gramian=True),
    "autogram": torchjd_autogram,
}
