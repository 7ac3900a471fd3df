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
    """Finds live DDP and FSDP2 modules with `gc.get_referrers`.

    We are given only parameters, which have no link to their wrapper.
    """
    fsdp = sys.modules.get("torch.distributed.fsdp")  # slow to import, and unused if nobody has
    classes = [DistributedDataParallel, *([fsdp.FSDPModule] if fsdp else [])]
    for kind in classes:
        classes += kind.__subclasses__()
    frozen = gc.get_freeze_count()  # the collector does not list frozen objects
    gc.unfreeze()
    referrers = gc.get_referrers(*classes)
    if frozen:
        gc.freeze()
    for found in referrers:
        if type(found) in classes:
            (_replicated if isinstance(found, DistributedDataParallel) else _sharded).add(found)


def is_joined(params: Iterable[Tensor]) -> bool:
    """Whether `join()` would let a rank that has run out of batches stand in for itself."""
    return _contain_any(filter(internals.shadows_joined_ranks, _replicated), params)


def has_static_graph(params: Iterable[Tensor]) -> bool:
    """Whether DDP insists that every backward pass reaches the same parameters."""
    return _contain_any((wrapper for wrapper in _replicated if wrapper.static_graph), params)


def waits_for_all_parameters(params: Iterable[Tensor]) -> bool:
    """False if DDP finds out by itself which parameters a backward pass will not reach."""
    finding = (w for w in _replicated if w.static_graph or w.find_unused_parameters)
    return not _contain_any(finding, params)


def is_without_sync(params: Iterable[Tensor]) -> bool:
    """Whether DDP is inside `no_sync`."""
    return _contain_any((w for w in _replicated if not w.require_backward_grad_sync), params)


def has_unsynced_gradients() -> bool:
    """Whether FSDP2 has been told `set_requires_gradient_sync(False)`."""
    return any(map(internals.unsynced_groups, _sharded))


@contextlib.contextmanager
def with_gradient_sync() -> Iterator[None]:
    """Gradients that FSDP2 keeps for a later pass would mix the tasks."""
    with contextlib.ExitStack() as stack:
        for module in _sharded:
            for group in internals.unsynced_groups(module):
                stack.enter_context(internals.gradients_reduced(group))
        yield


def _contain_any(wrappers: Iterable[nn.Module], params: Iterable[Tensor]) -> bool:
    theirs = {id(param) for wrapper in wrappers for param in wrapper.parameters()}
    return bool(theirs) and any(id(param) in theirs for param in params)
