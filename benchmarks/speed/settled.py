"""What `auto` costs once its interval has grown to the longest, measuring steps included."""

import statistics
import time

import torch

from torch_mgda import MGDAOptimizer
from torch_mgda.rules.auto import LONGEST_PER_TASK

from ..tables import print_table
from .measuring import isolated
from .workloads import WORKLOADS, Workload

SECONDS = 8.0
TURN = 5


def _row(workload: Workload) -> list[object]:
    """The steps take turns in one process, and include Adam's update, at a rate of zero."""
    torch.manual_seed(0)
    network = workload.build(workload.tasks)
    adam = torch.optim.Adam(network.parameters(), 0.0)
    interval = LONGEST_PER_TASK * workload.tasks

    def step(optimizer: torch.optim.Optimizer) -> float:
        start, losses = time.perf_counter(), network()[0]
        optimizer.zero_grad()
        (sum(losses) if optimizer is adam else optimizer.combine(losses)).backward()
        optimizer.step()
        return time.perf_counter() - start

    # A measuring step is timed after a held one, as in a run: it then has no memory to reuse.
    alternating, holding = (MGDAOptimizer.auto(adam, every=every) for every in (2, 10**9))
    plain, held, measuring = [], [], []
    while len(plain) < 2 * TURN or sum(plain) + sum(held) < SECONDS:
        # A turn's first step is dropped: it pays for the heap that the other contender left.
        plain += [step(adam) for _ in range(TURN + 1)][1:]
        held += [step(holding) for _ in range(TURN + 1)][1:]
    while len(measuring) < 2 or sum(measuring) < SECONDS / 8:
        measuring.append(step(alternating))
        step(alternating)
    base = statistics.median(plain)
    between, measure = statistics.median(held) / base, statistics.median_low(measuring) / base
    mean = (measure + (interval - 1) * between) / interval
    return [
        f"{workload.name}, {workload.tasks}",
        f"{1e3 * base:.1f}",
        between,
        measure,
        interval,
        mean,
    ]


def settled(names: list[str]) -> None:
    header = ["workload, tasks", "plain sum, ms", "held step", "measuring step", "interval", "mean"]
    rows = [isolated(_row, workload) for workload in WORKLOADS if workload.name in names]
    print_table("auto, in plain-sum steps", header, rows)
