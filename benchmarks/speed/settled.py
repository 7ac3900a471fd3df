"""What each rule costs once its interval has grown to the longest, measuring steps included."""

import statistics
import time

import torch

from torch_mgda import MGDAOptimizer
from torch_mgda.rules import budget
from torch_mgda.rules.papers import auto

from ..tables import print_table
from .measuring import isolated
from .workloads import WORKLOADS, Workload

SECONDS = 12.0
TURN = 5
RULES = {
    MGDAOptimizer.balanced: budget.LONGEST_GAP_PER_TASK,
    MGDAOptimizer.auto: auto.LONGEST_PER_TASK,
}


def _row(workload: Workload) -> list[object]:
    """The steps take turns in one process, and include Adam's update, at a rate of zero."""
    torch.manual_seed(0)
    network = workload.build(workload.tasks)
    adam = torch.optim.Adam(network.parameters(), 0.0)

    def step(optimizer: torch.optim.Optimizer) -> float:
        start, losses = time.perf_counter(), network()[0]
        optimizer.zero_grad()
        (sum(losses) if optimizer is adam else optimizer.combine(losses)).backward()
        optimizer.step()
        return time.perf_counter() - start

    holding = [adam, *(wrap(adam, every=10**9) for wrap in RULES)]
    turns: list[list[float]] = []
    while len(turns) < 3 or TURN * sum(map(sum, turns)) < SECONDS:
        # A turn's first step is dropped: it pays for the heap that the other contender left.
        times = ([step(optimizer) for _ in range(TURN + 1)][1:] for optimizer in holding)
        turns.append(list(map(statistics.median, times)))
    base = statistics.median(turn[0] for turn in turns)

    row: list[object] = [f"{workload.name}, {workload.tasks}", f"{1e3 * base:.1f}"]
    for place, (wrap, per_task) in enumerate(RULES.items(), 1):
        # A measuring step is timed after a held one, as in a run: it then has no memory to reuse.
        alternating, measuring = wrap(adam, every=2), []
        while len(measuring) < 2 or sum(measuring) < SECONDS / 12:
            measuring.append(step(alternating))
            step(alternating)
        held = statistics.median(turn[place] / turn[0] for turn in turns)
        measure, interval = statistics.median_low(measuring) / base, per_task * workload.tasks
        row += [held, measure, (measure + (interval - 1) * held) / interval]
    return row


def settled(names: list[str]) -> None:
    kinds = [f"{wrap.__name__}: {kind}" for wrap in RULES for kind in ("held", "measuring", "mean")]
    rows = [isolated(_row, workload) for workload in WORKLOADS if workload.name in names]
    print_table("Settled, in plain-sum steps", ["workload, tasks", "plain sum, ms", *kinds], rows)
