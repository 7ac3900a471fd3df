"""What must be known of the wrappers that spread a model over ranks."""

import contextlib
import gc
import sys
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..support import internals

_replicated: "weakref.WeakSet[DistributedDataParallel]" = weakref.WeakSet()
_sharded: "weakref.WeakSet[nn.Module]" = weakref.WeakSet()


def without_gradient_sync(model: nn.Module) -> contextlib.AbstractContextManager[Any]:
    """Keeps DDP from waiting for gradients that will never reach `.grad`."""
    return (
        model.no_sync() if isinstance(model, DistributedDataParallel) else contextlib.nullcontext()
    )


def find_wrappers() -> None:
    """Neither a parameter nor the graph leads to its wrapper, so the collector is asked."""
    fsdp = sys.modules.get("torch.distributed.fsdp")  # slow to import, and unused if nobody has
    classes = [DistributedDataParallel, *([fsdp.FSDPModule] if fsdp else [])]
    for kind in classes:
        classes += kind.__subclasses__()
    for found in gc.get_referrers(*classes):
        if type(found) in classes:
            (_replicated if isinstance(found, DistributedDataParallel) else _sharded).add(found)


def is_joined(params: Iterable[Tensor]) -> bool:
    """Whether `join()` would let a rank that has run out of batches stand in for itself."""
    return _hold_any(filter(internals.shadows_joined_ranks, _replicated), params)


def has_static_graph(params: Iterable[Tensor]) -> bool:
    """Whether DDP insists that every backward pass reaches the same parameters."""
    return _hold_any((wrapper for wrapper in _replicated if wrapper.static_graph), params)


def holds_gradients_back() -> bool:
    """Whether FSDP2 has been told `set_requires_gradient_sync(False)`."""
    return any(map(internals.groups_holding_back, _sharded))


@contextlib.contextmanager
def with_gradient_sync() -> Iterator[None]:
    """Gradients that FSDP2 held back for a later pass would mix the tasks."""
    with contextlib.ExitStack() as stack:
        for module in _sharded:
            for group in internals.groups_holding_back(module):
                stack.enter_context(internals.gradients_reduced(group))
        yield


def _hold_any(wrappers: Iterable[nn.Module], params: Iterable[Tensor]) -> bool:
    theirs = {id(param) for wrapper in wrappers for param in wrapper.parameters()}
    return bool(theirs) and any(id(param) in theirs for param in params)
