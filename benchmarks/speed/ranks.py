"""`balanced` on two gloo ranks of this machine, with a network that mostly communicates."""

import contextlib
import os
import statistics
import tempfile
import time
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from torch_mgda import MGDAOptimizer
from torch_mgda.rules.budget import LONGEST_GAP_PER_TASK

from ..tables import print_table, spread
from .measuring import peak_tensor_bytes, process
from .workloads import mlp

TASKS, BATCH, TURNS, TURN = 3, 32, 12, 4


def _stepper(stack: str, every: int | None) -> Any:
    """Of the plain sum, if `every` is None."""
    torch.manual_seed(0)
    model = mlp(TASKS, batch=BATCH)
    if stack == "FSDP2":
        mesh = dist.init_device_mesh("cpu", (2,))
        for module in (*model.trunk[::2], model):
            fully_shard(module, mesh=mesh)
    elif stack != "no communication":
        model = DistributedDataParallel(model, bucket_cap_mb=4, static_graph="static" in stack)
    optimizer = torch.optim.Adam(model.parameters(), 0.0)
    optimizer = MGDAOptimizer.balanced(optimizer, every=every) if every else optimizer

    def step() -> float:
        start, losses = time.perf_counter(), model()[0]
        optimizer.zero_grad()
        (optimizer.combine(losses) if every else sum(losses)).backward()
        optimizer.step()
        return time.perf_counter() - start

    for _ in range(3):  # DDP lays its buckets out anew
        step()
    return step


def _work(rank: int, store: str, stack: str) -> list[float]:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=rank)
    steps = [_stepper(stack, None), _stepper(stack, 10**9), _stepper("no communication", None)]
    turns = [
        [statistics.median([step() for _ in range(TURN + 1)][1:]) for step in steps]
        for _ in range(TURNS)
    ]
    plain, _, alone = map(statistics.median, zip(*turns))
    held = statistics.median(turn[1] / turn[0] for turn in turns)
    measuring = _stepper(stack, 1)
    measure = statistics.median(measuring() for _ in range(TURN)) / plain
    memory = peak_tensor_bytes(steps[1]) / peak_tensor_bytes(steps[0])
    dist.destroy_process_group()
    return [1e3 * plain, 1e3 * alone, held, measure, memory]


def _round(stack: str) -> list[float]:
    with contextlib.ExitStack() as exits:
        store = os.path.join(exits.enter_context(tempfile.TemporaryDirectory()), "store")
        pools = [exits.enter_context(process()) for _ in range(2)]
        futures = [pool.submit(_work, rank, store, stack) for rank, pool in enumerate(pools)]
        first, _ = (future.result() for future in futures)
    return first


def two_ranks(rounds: int) -> None:
    rows, gap = [], LONGEST_GAP_PER_TASK * TASKS
    for stack in ("DDP", "DDP, static graph", "FSDP2"):
        plain, alone, held, measure, memory = zip(*(_round(stack) for _ in range(rounds)))
        mean = [(m + (gap - 1) * h) / gap for m, h in zip(measure, held)]
        times = (f"{statistics.median(side):.0f}" for side in (plain, alone))
        rows.append(
            [stack, *times, spread(held), statistics.median(measure), spread(mean), spread(memory)]
        )
    header = [
        "",
        "plain sum, ms",
        "one rank alone, ms",
        "held",
        "measuring",
        "mean",
        "held: memory",
    ]
    print_table("Two ranks, in plain-sum steps", header, rows)
