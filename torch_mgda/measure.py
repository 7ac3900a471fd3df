"""Pareto stationarity over many batches, at fixed parameters."""

import contextlib
import random
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from .descent.report import Report
from .distributed import Group, without_gradient_sync
from .engine import Engine
from .graph.tasks import Losses
from .options import Options, Tensors, read_tensors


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
        losses_of: runs the model on a batch, and returns its losses as `combine` takes them.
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
    params: list[torch.Tensor] = list(model.parameters())
    shared = read_tensors("shared_params", shared_params)
    engine, empty = Engine(Options(shared_params=shared, process_group=process_group)), True
    with torch.inference_mode(False), torch.enable_grad(), _undisturbed(model):
        for batch in batches:
            engine.store(params, losses_of(batch))
            empty = False
        if empty:
            raise ValueError("batches is empty. Pass a list or a DataLoader, not a spent iterator.")
        return engine.solve_stored(params, mean=True).measured.weights.report


@contextlib.contextmanager
def _undisturbed(model: nn.Module) -> Iterator[None]:
    # The model works on copies, so that a graph which holds the originals stays valid.
    buffers = [
        (module, name, buffer)
        for module in model.modules()
        for name, buffer in module.named_buffers(recurse=False, remove_duplicate=False)
    ]
    copies = {id(buffer): buffer.clone() for _, _, buffer in buffers}
    devices = {param.device for param in model.parameters() if not param.is_cpu}
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        device_type = next((device.type for device in devices), "cpu")
        stack.enter_context(torch.random.fork_rng(list(devices), device_type=device_type))
        stack.enter_context(without_gradient_sync(model))
        for module, name, buffer in buffers:
            stack.callback(setattr, module, name, buffer)
            setattr(module, name, copies[id(buffer)])
        yield
