"""What must be known of the wrappers that spread a model over ranks."""

import contextlib
import gc
import weakref
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..support import internals

_wrappers: "weakref.WeakSet[DistributedDataParallel]" = weakref.WeakSet()


def without_gradient_sync(model: nn.Module) -> contextlib.AbstractContextManager[Any]:
    """Keeps DDP from waiting for gradients that will never reach `.grad`."""
    return (
        model.no_sync() if isinstance(model, DistributedDataParallel) else contextlib.nullcontext()
    )


def find_ddp_wrappers() -> None:
    """Neither a parameter nor the graph leads to its DDP module, so the collector is asked."""
    classes = [DistributedDataParallel]
    for kind in classes:
        classes += kind.__subclasses__()
    _wrappers.update(found for found in gc.get_referrers(*classes) if type(found) in classes)


def is_joined(params: Iterable[Tensor]) -> bool:
    """Whether `join()` would let a rank that has run out of batches stand in for itself."""
    joined = [wrapper for wrapper in _wrappers if internals.shadows_joined_ranks(wrapper)]
    theirs = {id(param) for wrapper in joined for param in wrapper.parameters()}
    return bool(theirs) and any(id(param) in theirs for param in params)
