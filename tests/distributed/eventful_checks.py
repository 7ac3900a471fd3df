"""Checks for two ranks whose batches differ. `test_rules_and_goals.py` runs them."""

import contextlib
import gc

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP

from tests.helpers.libraries import TwoHeads, batch, policy_loss, rollouts
from torch_mgda import MGDAOptimizer


def a_policy_loss_over_two_ranks(rank):
    torch.manual_seed(0)
    policy, lengths = nn.Linear(4, 3), []
    model = DDP(policy)
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD(policy.parameters(), 0.05))
    for step in range(10):
        x = batch(step, 32)
        mine = [t.chunk(2)[rank] for t in (x, *rollouts(policy, x))]
        optimizer.zero_grad()
        optimizer.combine({"policy": policy_loss(model, *mine)}).backward()
        lengths.append(float(policy.weight.grad.norm()))
        optimizer.step()
    assert min(lengths) > 1e-3, f"the gradient's length, step by step: {lengths}"


def a_head_for_each_micro_batch(rank):
    def gradients(combined):
        model = DDP(TwoHeads(), find_unused_parameters=True)
        optimizer = MGDAOptimizer.balanced(torch.optim.SGD(model.parameters(), 0.1))
        for task in "ab":
            with model.no_sync() if task == "a" else contextlib.nullcontext():
                losses = model(batch(rank), task)
                ((optimizer.combine(losses) if combined else losses[task]) / 2).backward()
        return [param.grad for param in model.parameters()]

    for plain, ours in zip(gradients(False), gradients(True)):
        assert 0.5 < ours.norm() / plain.norm() < 2


def order_of_collectives(rank):
    apart, calls = dist.new_group(), []  # a group of its own, so that a wrong order cannot hang

    class SyncBatchNorm(torch.autograd.Function):  # stands in for torch's, which needs a GPU
        @staticmethod
        def forward(ctx, x):
            return x.clone()

        @staticmethod
        def backward(ctx, gradient):
            calls.append("norm")
            dist.all_reduce(gradient.sum(0), group=apart)
            return gradient

    class Norm(nn.Module):
        forward = staticmethod(SyncBatchNorm.apply)

    def reduce_bucket(_, bucket):
        calls.append("bucket")
        work = dist.all_reduce(bucket.buffer().div_(2), async_op=True)
        return work.get_future().then(lambda done: done.value()[0])

    def orders(combined):
        bare = TwoHeads()
        bare.trunk.extend([Norm(), nn.Linear(8, 8)])
        model = DDP(bare, find_unused_parameters=True, bucket_cap_mb=1e-5)
        model.register_comm_hook(None, reduce_bucket)
        optimizer = MGDAOptimizer.balanced(torch.optim.SGD(model.parameters(), 0.1), every=9)
        for step in range(2):
            calls.clear()
            optimizer.zero_grad()
            losses = model(batch(rank), "a" if step and rank else "ab")
            (optimizer.combine(losses) if combined else sum(losses.values())).backward()
            optimizer.step()
        dist.all_gather_object(both := [None, None], calls)
        return both

    first, second = orders(combined=False)
    assert first == second
    first, second = orders(combined=True)
    assert first == second


def a_micro_batch_without_labels(rank):
    model = DDP(TwoHeads())
    adam = torch.optim.Adam(model.parameters())
    optimizer = MGDAOptimizer.balanced(adam, every=9, limits={"b": 0.1})
    for step in range(3):
        optimizer.zero_grad()
        for part in range(2):
            with contextlib.nullcontext() if part else model.no_sync():
                losses = model(batch(4 * step + 2 * part + rank))
                if (step, part, rank) == (1, 0, 1):
                    losses = dict.fromkeys(losses, 0.0)
                (optimizer.combine(losses) / 2).backward()
        optimizer.step()
    dist.all_gather_object(both := [None, None], optimizer.report.weights.tolist())
    assert both[0] == both[1], f"the ranks' weights: {both}"


def zero_is_its_optimizer(rank):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    def trained(build):
        model = DDP(TwoHeads())
        optimizer = MGDAOptimizer.balanced(build(list(model.parameters())), every=9)
        for _ in range(5):
            optimizer.zero_grad()
            optimizer.combine(model(batch(rank))).backward()
            optimizer.step()
        return optimizer.report.weights

    torch.testing.assert_close(
        trained(lambda params: ZeroRedundancyOptimizer(params, torch.optim.Adam, lr=0.03)),
        trained(lambda params: torch.optim.Adam(params, lr=0.03)),
        rtol=1e-3,
        atol=0,
    )


def join_after_gc_freeze(rank):
    model = DDP(TwoHeads())
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD(model.parameters(), 0.1))
    gc.freeze()  # as is done to keep a DataLoader's workers from copying memory
    with pytest.raises(NotImplementedError), model.join():  # even batches, so nothing can hang
        optimizer.combine(model(batch(rank))).backward()


CHECKS = {
    check.__name__: check
    for check in (
        a_policy_loss_over_two_ranks,
        a_head_for_each_micro_batch,
        order_of_collectives,
        a_micro_batch_without_labels,
        zero_is_its_optimizer,
        join_after_gc_freeze,
    )
}
