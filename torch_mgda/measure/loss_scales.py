"""Scales each loss, as a GradScaler would, so that its gradient survives float16."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import torch

from ..descent.measurement import Measurement
from ..graph.tasks import Tasks
from ..graph.walk import Graph
from ..support import internals

# In float16, each loss is scaled to give a gradient of about this norm.
TARGET_NORM = 2.0**6
SCALE_JUMP = 2.0**10
SCALE_TRIALS = 8


def may_underflow(tasks: Tasks) -> bool:
    graph = Graph(tasks.vector)
    return internals.COMPILED in graph.kinds or internals.has_16_bits(graph.nodes, torch.float16)


def scaled(tasks: Tasks, scales: Mapping[str, float]) -> Tasks:
    if not scales:
        return tasks
    losses = tasks.scalars or tasks.vector.unbind()
    wide = (loss.to(torch.promote_types(loss.dtype, torch.float32)) for loss in losses)
    products = [loss * scales.get(name, 1.0) for name, loss in zip(tasks.names, wide)]
    return dataclasses.replace(tasks, vector=torch.stack(products))


def safe_scales(measure: Callable[[Mapping[str, float]], Measurement]) -> dict[str, float]:
    """For each loss, a power of two under which its gradient neither underflows nor overflows."""
    trying: dict[str, float] = {}
    overflowed: dict[str, float] = {}
    safe: dict[str, float] = {}
    for _ in range(SCALE_TRIALS):
        found, wanted = measure(trying), {}
        norms = found.norms.tolist()
        for task, norm in zip(found.tasks, norms):
            scale = trying.get(task, 1.0)
            if math.isfinite(norm):
                safe[task] = scale
                step = 2.0 ** round(math.log2(TARGET_NORM / norm)) if norm else SCALE_JUMP**2
            else:
                overflowed[task], step = scale, 1.0
            wanted[task] = min(scale * step, overflowed.get(task, 2.0**70) / 64)
        if wanted == trying:
            break
        trying = wanted
    return safe
