"""Running out of memory on a measuring step: foresees it where it can, and names the way out."""

import contextlib
import os
from collections.abc import Iterator

import torch

from .call import Call
from .gradients import Gradients

ADVICE = "The Jacobian (every task's gradient) needs"


def check_room(call: Call, first: Gradients) -> None:
    """Beyond the host's memory, the process would be killed rather than get an error."""
    if not hasattr(os, "sysconf"):
        return
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    dense = [g for g in first.parameters.values() if g.is_cpu and g.layout is torch.strided]
    # The first test is quick, and knows which gradients are sparse.
    estimate = len(call.graph.roots) * sum(g.nbytes for g in dense)
    if estimate > memory and _jacobian_bytes(call) > memory:
        raise MemoryError("DefaultCPUAllocator: can't allocate memory.")


@contextlib.contextmanager
def naming_the_way_out(call: Call) -> Iterator[None]:
    """Batch-size finders know such an error by its words, so those are kept."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        has_words = "allocate" in str(error) or "bad_alloc" in str(error)
        if ADVICE in str(error) or not (
            has_words or isinstance(error, torch.OutOfMemoryError | MemoryError)
        ):
            raise
        raise torch.OutOfMemoryError(
            f"{error}\n{ADVICE} {_jacobian_bytes(call) / 2**20:,.1f} MiB, and the tasks' inner "
            f"products {len(call.tasks.names) ** 2 / 2**17:,.1f} MiB. Use MGDAOptimizer(..., "
            "sketch=2**18) or combine(losses, features=...), which do not keep the tasks' "
            "gradients. With hundreds of tasks, use balanced with mode='auto', or add like tasks "
            "up in groups."
        ) from error


def _jacobian_bytes(call: Call) -> int:
    graph = call.graph
    return sum(tensor.nbytes for mask in graph.reach.values() for tensor in graph.tensors(mask))
