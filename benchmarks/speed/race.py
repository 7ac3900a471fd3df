"""The measuring step against the bare passes and TorchJD, with the noise of each ratio."""

import contextlib
import statistics
import time
import warnings

import torch

from ..tables import print_table, spread
from .contenders import OURS, TORCHJD, Contender
from .measuring import process
from .steps import torchjd_times
from .workloads import WORKLOADS, Workload

SECONDS, TURN = 6.0, 0.05  # of a round, and of one contender's turn in it
_step = None  # in a contender's own process


def _enter(workload: Workload, contender: Contender) -> None:
    global _step
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    network = workload.build(workload.tasks)
    step = contender(network)

    def _step() -> float:
        start = time.perf_counter()
        network.zero_grad()
        step()
        return time.perf_counter() - start

    _step()


def _turn() -> float:
    """A short first step is dropped: it pays for the caches that the last contender used."""
    times = [_step()]
    while sum(times) < TURN or (len(times) < 2 and times[0] < 1):
        times.append(_step())
    return statistics.median(times[1:] or times)


def _round(workload: Workload, contenders: list[Contender]) -> list[list[float]]:
    """Each contender has a new process, so that the luck of its heap is part of the noise."""
    with contextlib.ExitStack() as stack:
        pools = [stack.enter_context(process()) for _ in contenders]
        for pool, contender in zip(pools, contenders):
            pool.submit(_enter, workload, contender).result()
        turns, start = [], time.perf_counter()
        while not turns or time.perf_counter() - start < SECONDS:
            turns.append([pool.submit(_turn).result() for pool in pools])
    return turns


def _row(workload: Workload, rounds: int) -> list[object]:
    times = torchjd_times(workload)
    setting = min(times, key=times.__getitem__)
    contenders = [OURS["bare passes"], OURS["exact"], TORCHJD[setting]]
    found = [_round(workload, contenders) for _ in range(rounds)]

    def ratio(top: int, bottom: int) -> str:
        return spread([statistics.median(t[top] / t[bottom] for t in turns) for turns in found])

    bare = statistics.median(turn[0] for turns in found for turn in turns)
    return [
        f"{workload.name}, {workload.tasks}",
        f"{1e3 * bare:.1f}",
        ratio(1, 0),
        ratio(1, 2),
        setting,
    ]


def race(rounds: int, names: list[str]) -> None:
    header = ["workload, tasks", "bare passes, ms", "exact / bare", "exact / TorchJD"]
    rows = (_row(workload, rounds) for workload in WORKLOADS if workload.name in names)
    print_table("Measuring steps", [*header, "TorchJD's fastest setting"], rows)
