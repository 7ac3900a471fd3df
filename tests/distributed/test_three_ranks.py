"""Ranks that differ, or fail: none may hang, and none may be wrong in silence."""

from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.nn.functional import all_reduce
from torch.nn.parallel import DistributedDataParallel as DDP

from tests.distributed.ranks import failures_on_ranks
from tests.distributed.test_distributed import check_equal, step
from tests.passes.test_starved import losses_with
from tests.reference import Net, auto, batches, close, mgda

RANKS = 3
DATA = batches(4, 12)


class Centre(nn.Module):
    """Subtracts the mean over all ranks. SyncBatchNorm's own backward pass needs a GPU."""

    def __init__(self, everywhere):
        super().__init__()
        self.everywhere = everywhere

    def forward(self, x):
        return x - (all_reduce(x.mean(0)) / RANKS if self.everywhere else x.mean(0))


class Fused(Net):
    def __init__(self):
        super().__init__()
        self.heads = nn.Linear(6, 3)

    def forward(self, x):
        features = self.trunk(x)
        return dict(zip("abc", self.heads(features).split(1, 1))), features


def pair(stack, build=Net):
    model, expected = build(), build()
    if stack == "synchronised":
        for net, everywhere in ((model, True), (expected, False)):
            net.trunk.insert(2, Centre(everywhere))
    if stack == "fsdp":
        mesh = init_device_mesh("cpu", (RANKS,))
        fully_shard(model.trunk, mesh=mesh)
        return fully_shard(model, mesh=mesh), expected
    return DDP(model), expected


def train_both(model, expected, rank, mode="exact", edit=dict):
    sketch = 2**20 if mode == "sketch" else None
    optimizer = auto(model, every=2, sketch=sketch)
    single = auto(expected, every=2, sketch=sketch, process_group=None)
    for x in DATA:
        step(model, optimizer, mode, x.chunk(RANKS)[rank], edit)
        step(expected, single, mode, x)
    check_equal(model, expected)
    return optimizer


def tasks_in_another_order(stack, rank):
    order = ("abc", "cab", "bac")[rank]
    train_both(*pair(stack), rank, edit=lambda losses: {task: losses[task] for task in order})


def a_missing_task_raises_everywhere(stack, when, rank):
    model, _ = pair(stack)
    optimizer = auto(model, every=2)
    if when == "held":
        step(model, optimizer, "exact", DATA[0])
    with pytest.raises(ValueError, match=r"different tasks.*0 \* head"):
        step(model, optimizer, "exact", DATA[1], lambda y: y | ({"b": 0.0} if rank == 1 else {}))


def one_output_layer(stack, mode, rank):
    assert train_both(*pair(stack, Fused), rank, mode).report.shared == (0, 1, 2, 3)


def tasks_that_meet_only_across_ranks(rank):
    x, y = nn.Parameter(torch.ones(2)), nn.Parameter(torch.ones(3))
    optimizer = mgda(nn.ParameterList([x, y]))
    optimizer.combine({str(rank): (rank + 1) * x.sum() + y[rank]}).backward()
    assert optimizer.report.shared == (0,)


def a_starved_layer(mode, rank):
    low, high = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2))
    optimizer = mgda(nn.ParameterList([low, high]), sketch=2**20 if mode == "sketch" else None)
    losses = dict(enumerate(losses_with(low, high, 0.1)))
    last = RANKS * losses.pop(3)  # only one rank has it
    optimizer.combine(losses | ({3: last} if rank == 2 else {})).backward()
    dist.all_reduce(high.grad)
    close(high.grad / RANKS, [0.2 * 2**0.5, 0])


def one_rank_raises_in_the_middle(mode, rank):
    def fail(_):
        raise ArithmeticError("a bad batch")

    def edit(losses):
        if rank == 1:
            losses["b"].register_hook(fail)
        return losses

    model, expected = pair("ddp")
    optimizer = auto(model, sketch=2**20 if mode == "sketch" else None)
    error = (ArithmeticError, "^a bad batch") if rank == 1 else (RuntimeError, "Rank 1.*bad batch")
    with pytest.raises(error[0], match=error[1]):
        step(model, optimizer, mode, DATA[0], edit)
    train_both(model, expected, rank, mode)


STACKS, MODES = ("ddp", "synchronised", "fsdp"), ("exact", "features", "sketch")
CALLS = [
    *((tasks_in_another_order, stack) for stack in STACKS),
    *((a_missing_task_raises_everywhere, s, w) for s in STACKS[1:] for w in ("measuring", "held")),
    *((one_output_layer, "ddp", mode) for mode in MODES),
    (one_output_layer, "fsdp", "exact"),
    (tasks_that_meet_only_across_ranks,),
    *((a_starved_layer, mode) for mode in ("exact", "sketch")),
    *((one_rank_raises_in_the_middle, mode) for mode in MODES),
]
CHECKS = {"-".join([check.__name__, *rest]): partial(check, *rest) for check, *rest in CALLS}


@pytest.fixture(scope="module")
def failures(tmp_path_factory):
    """A collective that hangs ends in an error, after the timeout that ranks.py sets."""
    return failures_on_ranks(RANKS, CHECKS, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("name", CHECKS)
def test_on_three_ranks(failures, name):
    assert name not in failures, failures[name]
