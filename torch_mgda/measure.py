"""Pareto stationarity over many batches, at fixed parameters."""

import contextlib
import dataclasses
import functools
import math
import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .descent.measurement import Measurement
from .distributed import Group, without_gradient_sync
from .graph.tasks import Losses, Tasks, read_losses
from .graph.walk import Graph
from .reporting.report import Report
from .rules.base import Setting
from .rules.older.mgda import MGDA
from .rules.with_goals import Goals
from .support import internals
from .support.modules import buffers_copied
from .training.arguments import Arguments
from .training.measuring import MeasuringStep
from .training.options import Options, Tensors, read_tensors
from .training.run import Run
from .training.stored import layout_of, measure_stored
from .training.weighing import weigh

# In float16, each loss is scaled to give a gradient of about this norm.
TARGET_NORM = 2.0**6
SCALE_JUMP = 2.0**10
SCALE_TRIALS = 8


def measure_stationarity(
    model: nn.Module,
    losses_of: Callable[[Any], Losses],
    batches: Iterable[Any],
    *,
    shared_params: Tensors | None = None,
    process_group: Group = "default",
) -> Report:
    """The report for the tasks' mean gradients over `batches`, each batch counting equally.

    One batch's noise keeps its `stationarity` away from zero, even at a stationary point; the
    mean's does go to zero. Parameters, `.grad`, buffers and the global random state are left as
    they were, and the model stays in its present mode. All ranks must call this together.

    Args:
        model: the module whose parameters the gradients are taken for.
        losses_of: runs the model on a batch, and returns its losses as `combine` takes them. In
            float16, the first batch is run several times, to find each loss's safe scale.
        batches: a list or a DataLoader.
        shared_params: as in `MGDAOptimizer`.
        process_group: as in `MGDAOptimizer`.

    Examples:
        >>> model = nn.Linear(1, 1, bias=False)
        >>> def losses_of(batch):
        ...     return {"up": model(batch).sum(), "down": -model(batch).sum()}
        >>> measure_stationarity(model, losses_of, torch.ones(3, 1)).stationarity
        0.0
    """
    params: list[Tensor] = list(model.parameters())
    shared = read_tensors("shared_params", shared_params)
    run = Run(Options(shared, process_group=process_group), Goals(MGDA(), Setting()))
    layout = layout_of(run, params)

    def store(tasks: Tasks) -> None:
        call = Arguments(run, params, layout.ranks, tasks, run.options.mode).call
        step = MeasuringStep(run, call, accumulate=True)
        with torch.no_grad():
            step.backward(tasks.vector.new_ones(()), keep_graph=False)

    def measure_one(batch: Any, scales: Mapping[str, float]) -> Measurement:
        store(_scaled(read_losses(losses_of(batch)), scales))
        return measure_stored(run, layout, averaged=True)[1].measurement

    scales: dict[str, float] | None = None
    with torch.inference_mode(False), torch.enable_grad(), _undisturbed(model):
        for batch in batches:
            tasks = read_losses(losses_of(batch))
            if scales is None and _may_underflow(tasks):
                del tasks
                scales = _safe_scales(functools.partial(measure_one, batch))
                tasks = read_losses(losses_of(batch))
            scales = scales or {}
            store(_scaled(tasks, scales))
        if scales is None:
            raise ValueError("batches is empty. Pass a list or a DataLoader, not a spent iterator.")
        found = measure_stored(run, layout, averaged=True)[1]
    scaled = found.measurement
    factors = scaled.gram.new_tensor([scales.get(task, 1.0) for task in scaled.tasks])
    gram, losses = scaled.gram / factors.outer(factors), scaled.losses / factors
    unscaled = dataclasses.replace(scaled, gram=gram, losses=losses)
    return weigh(run, run.progress.state, found._replace(measurement=unscaled)).report


def _may_underflow(tasks: Tasks) -> bool:
    graph = Graph(tasks.vector)
    return internals.COMPILED in graph.kinds or internals.has_16_bits(graph.nodes, torch.float16)


def _scaled(tasks: Tasks, scales: Mapping[str, float]) -> Tasks:
    if not scales:
        return tasks
    losses = tasks.scalars or tasks.vector.unbind()
    wide = (loss.to(torch.promote_types(loss.dtype, torch.float32)) for loss in losses)
    scaled = [loss * scales.get(name, 1.0) for name, loss in zip(tasks.names, wide)]
    return dataclasses.replace(tasks, vector=torch.stack(scaled))


def _safe_scales(measure: Callable[[Mapping[str, float]], Measurement]) -> dict[str, float]:
    """For each loss, a power of two under which its gradient neither underflows nor overflows."""
    trying: dict[str, float] = {}
    overflowed: dict[str, float] = {}
    safe: dict[str, float] = {}
    for _ in range(SCALE_TRIALS):
        found, wanted = measure(trying), {}
        norms = (found.gram.diagonal() + found.head_norms**2).sqrt().tolist()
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


@contextlib.contextmanager
def _undisturbed(model: nn.Module) -> Iterator[None]:
    devices = {param.device for param in model.parameters() if not param.is_cpu}
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        device_type = next((device.type for device in devices), "cpu")
        stack.enter_context(torch.random.fork_rng(list(devices), device_type=device_type))
        stack.enter_context(without_gradient_sync(model))
        stack.enter_context(buffers_copied(model))
        yield
