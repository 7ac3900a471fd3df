"""The public functions. Both leave the model, and the run that it is in, as they were."""

import contextlib
import dataclasses
import functools
import operator
import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from ..descent.denoised import Products
from ..descent.measurement import Measurement
from ..distributed import Group, without_gradient_sync
from ..graph.tasks import Losses, read_losses
from ..reporting.conflicts import Conflicts
from ..reporting.report import Report
from ..rules.papers.mgda import MGDA
from ..support.modules import buffers_copied, layer_names
from ..training.options import Options, Tensors, read_tensors
from ..training.weighing import nan_weights, report_fields
from .loss_scales import may_underflow, safe_scales, scaled
from .survey import Request, Survey

MEMORY = 2**27


def measure_stationarity(
    model: nn.Module,
    losses_of: Callable[[Any], Losses],
    batches: Iterable[Any],
    *,
    shared_params: Tensors | None = None,
    process_group: Group = "default",
    features: bool = False,
    memory: int = MEMORY,
) -> Report:
    """The report for the tasks' mean gradients over `batches`, each batch counting equally.

    Read its `signal` and `signal_error`: while the signal is over two errors, some direction lowers
    every loss. Its `stationarity` includes the batches' noise, and stays high however many there
    are. Parameters, `.grad`, buffers and the global random state are left as they were, and the
    model stays in its present mode. All ranks must call this together, with as many batches each.

    Args:
        model: the module whose parameters the gradients are taken for.
        losses_of: runs the model on a batch, and returns its losses as `combine` takes them. In
            float16, the first batch is run several times, to find each loss's safe scale.
        batches: a list or a DataLoader. 32 different batches are a good number, and 4 the least.
        shared_params: as in `MGDAOptimizer`.
        process_group: as in `MGDAOptimizer`.
        features: compare the tasks only on the trunk's last layer, which spares each the trunk's
            backward pass. The features themselves differ from batch to batch, and so cannot serve.
        memory: the bytes to keep of the gradients, 128 MiB by default. Those that do not fit are
            sketched, and the report is then `approximate`.

    Examples:
        >>> model = nn.Linear(1, 1, bias=False)
        >>> def losses_of(batch):
        ...     return {"up": model(batch).sum(), "down": -model(batch).sum()}
        >>> report = measure_stationarity(model, losses_of, 1 + torch.rand(8, 1))
        >>> report.stationarity, abs(report.signal) < 1e-9
        (0.0, True)
    """
    options = Options(read_tensors("shared_params", shared_params), process_group=process_group)
    return _measured(Request(model, options, features, memory), losses_of, batches, None)[0]


def measure_conflicts(
    model: nn.Module,
    losses_of: Callable[[Any], Losses],
    batches: Iterable[Any],
    *,
    depth: int = 2,
    shared_params: Tensors | None = None,
    process_group: Group = "default",
    features: bool = False,
    memory: int = MEMORY,
) -> Conflicts:
    """Which tasks' gradients oppose each other, and in which layers, without the batches' noise.

    It runs the same passes as `measure_stationarity`, and leaves as little trace.

    Args:
        model: as in `measure_stationarity`.
        losses_of: as in `measure_stationarity`.
        batches: as in `measure_stationarity`.
        depth: of the modules in `by_layer`: 1 for the model's children, 2 for theirs, and so on.
        shared_params: as in `MGDAOptimizer`.
        process_group: as in `MGDAOptimizer`.
        features: as in `measure_stationarity`.
        memory: as in `measure_stationarity`.

    Examples:
        >>> model = nn.Linear(1, 1, bias=False)
        >>> def losses_of(batch):
        ...     y = model(batch).sum()
        ...     return {"up": y, "up too": 2 * y, "down": -y}
        >>> measure_conflicts(model, losses_of, 1 + torch.rand(32, 1)).groups
        [['up', 'up too'], ['down']]
    """
    if type(depth) is not int or depth < 1:
        raise ValueError(f"depth must be a whole number of at least 1, not {depth!r}.")
    options = Options(read_tensors("shared_params", shared_params), process_group=process_group)
    request = Request(model, options, features, memory)
    report, whole, by_layer = _measured(request, losses_of, batches, depth)
    return Conflicts._of(report.tasks, whole, by_layer=by_layer, report=report)


def _measured(
    request: Request, losses_of: Callable[[Any], Losses], batches: Iterable[Any], depth: int | None
) -> tuple[Report, Products, dict[str, Conflicts]]:
    """Without a `depth`, the layers are not told apart."""
    with torch.inference_mode(False), torch.enable_grad(), _undisturbed(request.model):
        survey, scales = _surveyed(request, losses_of, batches)
        measurement, compared, mode = survey.result()
        if not compared:
            raise ValueError(
                "No loss has a gradient on this model's parameters. Pass the model that losses_of "
                "runs, and compute the losses without detach() or no_grad()."
            )
        tasks = measurement.tasks
        names = layer_names(request.model, depth or 0)
        whole: Any = None
        by_layer = {}
        for name in dict.fromkeys(names[position] for position in compared):
            parts = (survey.summaries.products(p, tasks) for p in compared if names[p] == name)
            layer = functools.reduce(operator.add, parts)
            whole = layer if whole is None else whole + layer
            if depth:
                by_layer[name] = Conflicts._of(tasks, layer)
    return _report(_unscaled(measurement, scales), whole, mode), whole, by_layer


def _surveyed(
    request: Request, losses_of: Callable[[Any], Losses], batches: Iterable[Any]
) -> tuple[Survey, Mapping[str, float]]:
    """Also returns the factors on the losses."""

    def measure_one(batch: Any, scales: Mapping[str, float]) -> Measurement:
        tasks = scaled(read_losses(losses_of(batch)), scales)
        trial = Survey(request, tasks)
        trial.add(tasks)
        return trial.result(whole=True).measurement

    survey = None
    scales: dict[str, float] = {}
    for batch in batches:
        tasks = read_losses(losses_of(batch))
        if survey is None and may_underflow(tasks):
            del tasks
            scales = safe_scales(functools.partial(measure_one, batch))
            tasks = read_losses(losses_of(batch))
        survey = survey or Survey(request, tasks)
        survey.add(scaled(tasks, scales))
        del tasks  # or its graph would live on through the next forward pass
    if survey is None:
        raise ValueError("batches is empty. Pass a list or a DataLoader, not a spent iterator.")
    return survey, scales


def _unscaled(measurement: Measurement, scales: Mapping[str, float]) -> Measurement:
    factors = measurement.gram.new_tensor([scales.get(task, 1.0) for task in measurement.tasks])
    gram = measurement.gram / factors.outer(factors)
    return dataclasses.replace(measurement, gram=gram, losses=measurement.losses / factors)


def _report(measurement: Measurement, products: Products, mode: str) -> Report:
    """Its weights are those of the plain constructor."""
    is_finite = measurement.named(measurement.norms.isfinite())
    non_finite = tuple(task for task in measurement.tasks if not is_finite[task])
    rule = MGDA()
    weights = nan_weights(measurement) if non_finite else rule.weigh(rule.init(), measurement)[0]
    signal, error = products.signal()
    return Report._of(
        measurement,
        weights.shared,
        **report_fields(measurement, weights),
        approximate=mode == "sketch",
        non_finite=non_finite,
        mode=mode,
        batches=int(products.counts.sum()),
        _signal=signal,
        signal_error=error,
    )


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
