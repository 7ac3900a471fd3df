"""Pareto stationarity over many batches, at fixed parameters."""

import contextlib
import random
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from .autograd.combiner import Combiner, Tensors
from .autograd.ranks import Group
from .autograd.tasks import Losses, read_losses
from .descent.report import Report
from .descent.rule import Rule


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

    >>> model = nn.Linear(1, 1, bias=False)
    >>> def losses_of(batch):
    ...     return {"up": model(batch).sum(), "down": -model(batch).sum()}
    >>> measure_stationarity(model, losses_of, torch.ones(3, 1)).stationarity
    0.0
    """
    with torch.inference_mode(False), torch.enable_grad(), _undisturbed(model):
        combiner = Combiner(Rule(), shared_params, None, False, process_group)
        balance = combiner.balance(list(model.parameters()))
        for batch in batches:
            tasks = read_losses(losses_of(batch))
            passes = combiner.plan(tasks, balance, [], accumulate=True)
            with torch.no_grad():
                passes.run_guarded(tasks.vector.new_ones(()))
        if combiner.store.pending is None:
            raise ValueError("batches is empty. Pass a list or a DataLoader, not a spent iterator.")
        balance.resolve(combiner.store.pending, mean=True)
    return balance.report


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
        if isinstance(model, nn.parallel.DistributedDataParallel):
            stack.enter_context(model.no_sync())
        for module, name, buffer in buffers:
            stack.callback(setattr, module, name, buffer)
            setattr(module, name, copies[id(buffer)])
        yield
