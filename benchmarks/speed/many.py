"""Time and memory of `balanced` as the number of tasks grows."""

import gc
import io
import resource
import time

import torch
from torch import nn

from torch_mgda import MGDAOptimizer

from ..tables import print_table
from .measuring import isolated
from .workloads import Regressions, mlp

STEPS = 300
COUNTS = (10, 100, 1000)


def _run(kind: str, tasks: int, balanced: bool) -> tuple[float, float, float, str, int]:
    """The seconds of the run and of its second step, the peak MiB, the mode, and the state."""
    torch.manual_seed(0)
    width = 512 if "512" in kind else 32
    trunk = mlp(0, 4 if width == 512 else 1, width).trunk
    inputs, labels = torch.randn(64, width), torch.randn(64, tasks)
    if "outputs" in kind:
        network = nn.Sequential(trunk, nn.Linear(width, tasks))
    else:
        network = Regressions(trunk, width, inputs, tasks)
    optimizer = torch.optim.Adam(network.parameters())
    optimizer = MGDAOptimizer.balanced(optimizer) if balanced else optimizer
    gc.collect()  # or a first full collection, of all that the imports made, falls in the run
    times = []
    for _ in range(STEPS):
        start = time.perf_counter()
        losses = (
            (network(inputs) - labels).square().mean(0)
            if "outputs" in kind
            else torch.stack(network()[0])
        )
        optimizer.zero_grad()
        (optimizer.combine(losses) if balanced else losses.sum()).backward()
        optimizer.step()
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    return sum(times), times[1], peak, optimizer.report.mode if balanced else "", file.tell()


def _row(kind: str, tasks: int) -> list[object]:
    plain, ours = (isolated(_run, kind, tasks, balanced) for balanced in (False, True))
    sizes = [f"{ours[2] - plain[2]:.0f}", plain[4] / 1e6, ours[4] / 1e6]
    return [f"{tasks:,} {kind}", ours[3], plain[0], ours[0], f"{1e3 * ours[1]:.0f}", *sizes]


def many_tasks() -> None:
    kinds = ("outputs", "heads", "heads on 4 x 512")
    runs = [(kind, count) for kind in kinds for count in COUNTS]
    runs.insert(len(COUNTS), ("outputs", 4096))
    header = ["tasks", "mode", "plain sum, s", "balanced, s", "a measuring step, ms"]
    header += ["more memory, MiB", "plain state, MB", "balanced state, MB"]
    print_table(f"{STEPS} steps", header, (_row(*run) for run in runs))
