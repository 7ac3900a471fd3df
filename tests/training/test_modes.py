"""The choice of how to measure. Each choice must give what the same mode gives when asked for."""

import pickle

import pytest
import torch
from torch import nn

from tests.reference import Net, batches, check_parameters, close, losses_of, train
from torch_mgda import MGDAOptimizer
from torch_mgda.training import modes


class Many(nn.Module):
    def __init__(self, tasks, layout="heads"):
        super().__init__()
        torch.manual_seed(0)
        self.layout, self.first, self.second = layout, nn.Linear(5, 8), nn.Linear(8, 8)
        sizes = [tasks] if layout == "outputs" else [1] * tasks
        self.heads = nn.ModuleList(nn.Linear(8, size) for size in sizes)

    def losses(self, x):
        early = self.first(x).tanh()
        self.features = early + self.second(early).tanh()
        if self.layout == "outputs":
            return (self.heads[0](self.features) - x[:, :1]).square().mean(0)
        inputs = [self.features] * len(self.heads)
        if self.layout == "skip":
            inputs[-1] = self.first(-x)
        if self.layout == "own examples":
            rows = torch.arange(len(inputs)) % len(x)
            return [head(z[row]).square().sum() for head, z, row in zip(self.heads, inputs, rows)]
        return [(head(z) - x[:, :1]).square().mean() for head, z in zip(self.heads, inputs)]


def trained(model, features=False, wrap=MGDAOptimizer.balanced, **options):
    optimizer = wrap(torch.optim.SGD(model.parameters(), 0.001), every=2, **options)
    for x in batches(3):
        optimizer.zero_grad()
        losses = model.losses(x)
        optimizer.combine(losses, features=model.features if features else None).backward()
        optimizer.step()
    return optimizer


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(modes, "LARGEST_JACOBIAN", 1000)
    monkeypatch.setattr("torch_mgda.passes.sketched.BUCKETS", 2**10)


def check_choice(tasks, layout, mode, **given):
    ours, theirs = Many(tasks, layout), Many(tasks, layout)
    optimizer, reference = trained(ours), trained(theirs, **given)
    assert optimizer.report.mode == optimizer.summary().mode == mode
    close(optimizer.report.gram, reference.report.gram)
    check_parameters(ours, theirs)


@pytest.mark.parametrize(
    ("tasks", "layout", "mode"),
    [(3, "outputs", "exact"), (40, "heads", "exact"), (40, "outputs", "batched")],
)
def test_a_small_jacobian_is_kept(tasks, layout, mode):
    ours, theirs = Many(tasks, layout), Many(tasks, layout)
    assert (trained(ours).report.mode, trained(theirs, mode="exact").report.mode) == (mode, "exact")
    check_parameters(ours, theirs)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("tasks", "layout", "mode", "given"),
    [
        (4, "heads", "exact", {}),
        (5, "heads", "sketch", {"sketch": 2**10}),
        (100, "heads", "features", {"features": True}),
        (100, "outputs", "features", {"features": True}),
        (100, "skip", "sketch", {"sketch": 2**10}),
        (100, "own examples", "sketch", {"sketch": 2**10}),
    ],
)
def test_a_large_jacobian_is_not(large, tasks, layout, mode, given):
    check_choice(tasks, layout, mode, **given)


def test_the_user_and_the_released_constructors_decide(large):
    for options in ({"mode": "exact"}, {"wrap": MGDAOptimizer}, {"wrap": MGDAOptimizer.auto}):
        assert trained(Many(5), **options).report.mode == "exact"
    assert trained(Many(5), batched=True).report.mode == "batched"
    assert "mode='sketch'" in repr(trained(Many(2), mode="sketch").summary())
    for options in ({"mode": "fast"}, {"mode": "exact", "sketch": 8}):
        with pytest.raises(ValueError, match="mode"):
            trained(Many(2), **options)


def test_the_first_step_decides_on_features_for_the_run(large):
    model, (x,) = Many(100), batches(1)
    for first, then, mode in ((100, 50, "features"), (50, 100, "sketch")):
        optimizer = MGDAOptimizer.balanced(torch.optim.SGD(model.parameters()), every=1)
        for tasks in (first, then):
            optimizer.load_state_dict(optimizer.state_dict())
            optimizer.zero_grad()
            optimizer.combine(model.losses(x)[:tasks]).backward()
            optimizer.step()
        assert optimizer.report.mode == pickle.loads(pickle.dumps(optimizer)).report.mode == mode


def test_stored_micro_batches_are_kept(large):
    model = Many(100)
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD(model.parameters()))
    for x, more in zip(batches(2), (True, False)):
        optimizer.combine(model.losses(x), accumulate=more).backward()
    assert optimizer.report.mode == "exact"


@pytest.mark.parametrize("wrap", [MGDAOptimizer, MGDAOptimizer.auto, MGDAOptimizer.balanced])
def test_features_are_found_on_request(wrap):
    ours, theirs = Net(), Net()
    train(
        ours, wrap(torch.optim.SGD(ours.parameters(), 0.01), every=2, mode="features"), batches(4)
    )
    optimizer = wrap(torch.optim.SGD(theirs.parameters(), 0.01), every=2)
    for x in batches(4):
        optimizer.zero_grad()
        outputs, features = theirs(x)
        optimizer.combine(losses_of(outputs, x), features=features).backward()
        optimizer.step()
    check_parameters(ours, theirs)
    with pytest.raises(ValueError, match="features="):
        trained(Many(3, "skip"), wrap=wrap, mode="features")


def test_a_retained_gradient_that_vectorised_passes_cannot_fill_is_named():
    model, (x,) = Many(40, "outputs"), batches(1)
    optimizer, losses = MGDAOptimizer.balanced(torch.optim.SGD(model.parameters())), model.losses(x)
    model.features.retain_grad()
    with pytest.raises(RuntimeError, match=r"retain_grad.*mode='exact'"):
        optimizer.combine(losses).backward()
    assert all(param.grad is None for param in model.parameters())


def test_too_many_tasks_are_refused_before_any_pass():
    x = torch.nn.Parameter(torch.ones(30_000))
    with pytest.raises(ValueError, match="4,097 tasks are too many"):
        MGDAOptimizer.balanced(torch.optim.SGD([x])).combine(x[:4097])
    with pytest.raises(ValueError, match=r"limit is 20,000.*mean"):
        MGDAOptimizer(torch.optim.SGD([x])).combine(x)
