"""Each measurement has a process of its own, so that none inherits another's heap."""

import multiprocessing
import resource
import statistics
import time
import warnings
import weakref
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from .contenders import Contender, ours
from .workloads import Workload, lenet


def process() -> ProcessPoolExecutor:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.speed.contenders"])
    return ProcessPoolExecutor(1, context)


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    with process() as pool:
        return pool.submit(function, *arguments).result()


def peak_tensor_bytes(step: Callable[[], object]) -> int:
    """Of the tensors that two steps use. Unlike resident memory, it does not depend on the heap."""
    alive: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()
    totals = []

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(
            self, operator: Any, _: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            result = operator(*args, **kwargs or {})
            tensors = [x for x in tree_leaves((args, result)) if isinstance(x, torch.Tensor)]
            alive.update(getattr(x, "_local_tensor", x).untyped_storage() for x in tensors)
            totals.append(sum(storage.nbytes() for storage in alive))
            return result

    with Watching():
        step(), step()
    return max(totals)


def seconds(function: Callable[[], object], budget: float, warm_up: int = 2) -> float:
    """The median over at least two calls, and as many as fit the budget."""
    for _ in range(warm_up):
        function()
    times: list[float] = []
    while len(times) < 2 or sum(times) < budget:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int
    jacobian_bytes: int


def cost(workload: Workload, contender: Contender, warm_up: int = 2) -> Cost:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    network = workload.build(workload.tasks)
    ours(lenet(2))()  # every process pays alike for loading code
    step = contender(network)
    taken = seconds(lambda: (network.zero_grad(), step()), 1.0, warm_up)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Cost(taken, peak, workload.tasks * sum(p.nbytes for p in network.trunk.parameters()))


def compare(workload: Workload, contenders: dict[str, Contender], rounds: int) -> dict[str, Cost]:
    """The contenders take turns. Each keeps its best time and its median peak."""
    runs = [
        {name: isolated(cost, workload, c) for name, c in contenders.items()} for _ in range(rounds)
    ]
    return {
        name: min(run[name] for run in runs)._replace(
            peak_bytes=statistics.median_high(run[name].peak_bytes for run in runs)
        )
        for name in contenders
    }


def jacobians(costs: dict[str, Cost], name: str) -> float:
    """Peak memory above the plain sum's."""
    return (costs[name].peak_bytes - costs["plain sum"].peak_bytes) / costs[name].jacobian_bytes
