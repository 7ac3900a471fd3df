"""Which parameter gets which gradient, in each way of running the passes."""

import pytest
import torch
from torch import nn

from tests.reference import (
    Net,
    batches,
    check_gradients,
    close,
    expected_gradients,
    losses_of,
    mgda,
)

MODES = {
    "exact": {},
    "batched": {"batched": True},
    "in twos": {"batched": 2},
    "sketch": {"sketch": 2**20},
}


@pytest.fixture(params=MODES)
def options(request, device):
    # With so many buckets, these small networks' elements do not collide.
    return MODES[request.param]


def check(model, losses, options, given=None, **reference):
    expected = expected_gradients(losses, model.parameters(), **reference)
    optimizer = mgda(model, **options)
    total = optimizer.combine(losses if given is None else given)
    total.backward()
    check_gradients(expected)
    assert (
        optimizer.report.approximate == ("sketch" in options) == ("approx" in str(optimizer.report))
    )
    return total


@pytest.mark.parametrize(
    "form", ["dict", "list", "generator", "stack", "cat", "scaled", "unbound", "filled"]
)
def test_forms_of_losses(options, form):
    model = Net()
    named = model.losses(batches(1)[0])
    losses, filled = list(named.values()), torch.zeros(3)
    for task, loss in enumerate(losses):
        filled[task] = loss
    given = {
        "dict": named,
        "list": [loss[None] for loss in losses],
        "generator": iter(losses),
        "stack": torch.stack(losses),
        "cat": torch.cat([loss[None] for loss in losses]),
        "scaled": torch.stack(losses) * 1.0,
        "unbound": list(torch.stack(losses)),
        "filled": filled,
    }
    close(check(model, losses, options, given[form]), sum(losses))


def test_heads_whose_outputs_are_joined_keep_their_own_gradient(options):
    model, (x,) = Net(), batches(1)
    joined = dict(zip("abc", torch.cat(list(model(x)[0].values()), 1).split([1, 2, 3], 1)))
    check(model, model.losses(x), options, losses_of(joined, x))


def test_partly_shared_frozen_unused_and_tied(options):
    model, (x,) = Net(), batches(1)
    model.neck, model.unused = nn.Linear(6, 6), nn.Linear(2, 2)
    model.trunk[2].bias.requires_grad_(False)
    z = model.trunk(x)
    tied = z @ model.trunk[2].weight
    check(
        model,
        [model.heads.a(model.neck(z)).sum(), model.heads.b(model.neck(z)).exp().mean(), tied.std()],
        options,
    )
    assert model.trunk[2].bias.grad is model.unused.weight.grad is model.heads.c.weight.grad is None


def test_one_batch_a_task_and_a_changing_set_of_tasks(options):
    model, data = Net(), batches(3)
    optimizer = mgda(model, **options)
    for names in ("abc", "ca", "bc", "abc"):
        losses = {name: model.losses(x)[name] for name, x in zip(names, data)}
        expected = expected_gradients(losses, model.parameters())
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        check_gradients(expected)
        assert optimizer.report.tasks == tuple(names)


def test_lstm_and_sparse_embedding(options, device):
    model = nn.ModuleList(
        [nn.Embedding(20, 4, sparse=True), nn.LSTM(4, 5), nn.Linear(5, 1), nn.Linear(5, 2)]
    )
    states = [model[1](model[0](torch.randint(12, (6, 2))))[0] for _ in range(2)]
    check(model, [model[2](states[0]).square().mean(), model[3](states[1]).sum()], options)
    assert model[0].weight.grad.is_sparse


def test_channels_last_convolutions(options):
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Tanh(), nn.Conv2d(4, 2, 3)).to(
        memory_format=torch.channels_last
    )
    y = model(torch.randn(2, 3, 7, 7))
    shared = list(model[0].parameters())  # the last layer has a channel for each task
    check(model, [y[:, 0].square().mean(), y[:, 1].sum()], options, shared=shared)
    assert model[0].weight.grad.stride() == model[0].weight.stride()


def test_shared_params_overrides_the_graph(options):
    model = Net()
    shared = [*model.trunk[0].parameters(), model.heads.a.bias]
    check(model, model.losses(batches(1)[0]), options | {"shared_params": shared}, shared=shared)


def test_leaves_outside_the_optimizer_get_the_plain_sum(options):
    model, x = Net(), batches(1)[0].requires_grad_()
    losses = model.losses(x)
    expected = expected_gradients(
        losses, [x, *model.parameters()], shared=list(model.trunk[2].parameters())
    )
    mgda(nn.ModuleList([model.trunk[2], model.heads]), **options).combine(losses).backward()
    check_gradients(expected)


@pytest.mark.parametrize("idle", ["float", "tensor", "leaf", "masked"])
def test_a_task_with_nothing_to_learn_is_left_out(options, idle):
    model = Net()
    a, b, c = model.losses(batches(1)[0]).values()
    expected = expected_gradients([a, c], model.trunk.parameters())
    nothing = {
        "float": 0.5,
        "tensor": b.detach(),
        "leaf": torch.zeros((), requires_grad=True),
        "masked": 0 * b,
    }
    optimizer = mgda(model, **options)
    optimizer.combine([a, nothing[idle], c]).backward()
    check_gradients(expected)
    assert optimizer.report.weights[1] == 0 < optimizer.report.stationarity


def test_only_constants(options):
    model = Net()
    optimizer = mgda(model, **options)
    with pytest.warns(UserWarning, match="constant"):
        optimizer.combine([1.0, torch.tensor(2.0)]).backward()
    assert all(param.grad is None for param in model.parameters())
    assert optimizer.report.weights.tolist() == [0, 0]


def test_tasks_that_share_nothing_get_their_plain_gradients(options):
    model = nn.ModuleList([nn.Linear(1, 1), nn.Linear(1, 1)])
    mgda(model, **options).combine(
        [scale * m.bias.sum() for scale, m in zip((2, 300), model)]
    ).backward()
    assert [m.bias.grad.item() for m in model] == [2, 300]


def test_a_small_sketch_is_close_and_heads_stay_exact(device):
    model = Net()
    model.trunk = nn.Sequential(
        nn.Linear(5, 300), nn.Tanh(), nn.Linear(300, 300), nn.Linear(300, 6)
    )
    exact, sketched, (x,) = mgda(model), mgda(model, sketch=2**14), batches(1)
    exact.combine(model.losses(x)).backward()
    heads = {param: param.grad for param in model.heads.parameters()}
    model.zero_grad()
    sketched.combine(model.losses(x)).backward()
    check_gradients(heads, 0)
    assert 0 < (sketched.report.cosines - exact.report.cosines).abs().max() < 0.04
