"""The forward pass on held-out data that the adapters run in the middle of a training step."""

import contextlib
import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor, nn

from .graph.hazards import find_hazards
from .graph.walk import Graph
from .optimizer import MGDAOptimizer
from .passes.rerun import rerun_within
from .support.modules import buffers_copied
from .support.nested import map_leaves


def held_out_loss(
    optimizer: MGDAOptimizer,
    model: nn.Module,
    loader: Iterable[Any],
    loss_of: Callable[[Any], Tensor],
) -> Tensor:
    """The loss of the loader's next batch. It changes neither that batch nor the model's buffers.

    The model stays in training mode: in eval mode, many return no losses, skip their activation
    checkpointing, or fill caches. Only the layers that add noise or keep statistics are switched.
    """
    batch = batch_copy(optimizer._run.held_out.draw(loader))
    with _as_for_validation(model):
        loss = loss_of(batch)
    if isinstance(loss, Tensor) and loss.requires_grad:
        for region in find_hazards(Graph(loss.reshape(-1)).nodes).checkpoints:
            rerun_within(region, lambda: _as_for_validation(model))
    return loss


def batch_copy(batch: Any) -> Any:
    """Hooks and trainers often change a batch in place, and a list gives the same one again."""
    return map_leaves(lambda x: x.clone() if isinstance(x, Tensor) else copy.deepcopy(x), batch)


@contextlib.contextmanager
def _as_for_validation(model: nn.Module) -> Iterator[None]:
    layers = [module for module in model.modules() if module.training and _is_switched(module)]
    for layer in layers:
        layer.training = False  # `eval()` may be overridden, as to merge an adapter's weights
    try:
        with buffers_copied(model):
            yield
    finally:
        for layer in layers:
            layer.training = True


def _is_switched(module: nn.Module) -> bool:
    """BatchNorm and its like, and layers without parameters, as for dropout or augmentation."""
    is_empty = not any(True for _ in (*module.children(), *module.parameters(recurse=False)))
    return is_empty or hasattr(module, "track_running_stats")
