"""`combine` as an ordinary loss."""

import gc
import os
import weakref

import pytest
import torch
from accelerate.utils.memory import should_reduce_batch_size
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
from torch_mgda.passes.buffers import JacobianBuffers


class Step:
    def __init__(self, mode):
        self.model, (x,) = Net(), batches(1)
        outputs, self.features = self.model(x)
        self.losses = losses_of(outputs, x)
        self.optimizer = mgda(self.model, sketch=2**20 if mode == "sketch" else None)
        self.at = [self.features] if mode == "features" else None

    def expected(self):
        return expected_gradients(self.losses, self.model.parameters(), features=self.at)

    def combine(self):
        return self.optimizer.combine(self.losses, features=self.at)


@pytest.fixture(params=["exact", "features", "sketch"])
def step(request, device):
    return Step(request.param)


@pytest.mark.parametrize("factor", [0.25, -3.0, 65536.0, 0.0])
def test_linear_in_the_incoming_gradient(step, factor):
    expected = {param: factor * gradient for param, gradient in step.expected().items()}
    (factor * step.combine()).backward()
    check_gradients(expected)


@pytest.mark.parametrize("first", [True, False])
def test_a_penalty_that_shares_the_graph(step, first):
    def penalty():
        return step.features.square().sum() + step.losses["a"]

    expected = step.expected()
    params = [*step.model.trunk.parameters(), *step.model.heads.a.parameters()]
    for param, gradient in zip(params, torch.autograd.grad(penalty(), params, retain_graph=True)):
        expected[param] = expected[param] + gradient
    (penalty() + step.combine() if first else step.combine() + penalty()).backward()
    check_gradients(expected)


@pytest.mark.parametrize("how", ["retained", "two combines"])
def test_passes_add_up(step, how):
    expected = {param: 2 * gradient for param, gradient in step.expected().items()}
    if how == "retained":
        total = step.combine()
        total.backward(retain_graph=True)
        total.backward()
    else:
        (step.combine() + step.combine()).backward()
    check_gradients(expected)


def test_autograd_grad(step):
    expected = step.expected()
    for actual, wanted in zip(
        torch.autograd.grad(step.combine(), list(expected)), expected.values()
    ):
        close(actual, wanted)


def test_the_whole_graph_is_freed(step):
    total = step.combine()
    total.backward()
    with pytest.raises(RuntimeError, match="second time"):
        total.backward()
    for name, loss in step.losses.items():
        with pytest.raises(RuntimeError, match="second time"):
            torch.autograd.grad(loss, step.model.heads[name].bias)


def test_kept_losses_hold_no_activations(step):
    activation = weakref.ref(step.features.untyped_storage())
    total = step.combine()
    gc.disable()
    try:
        total.backward()
        step.features = step.at = None
        assert activation() is None
    finally:
        gc.enable()


def test_memory_stays_flat(device):
    model, (x,), counts = Net(), batches(1), []
    optimizer = mgda(model)
    for number in range(41):
        optimizer.zero_grad()
        optimizer.combine(model.losses(x)).backward()
        if number in (5, 40):
            gc.collect()
            counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    assert counts[1] <= counts[0]


def test_reused_memory_never_spoils_a_gradient(device):
    model, results = Net(), []
    shared = list(model.trunk[0].parameters())
    optimizer = mgda(model, shared_params=shared)
    for tasks in (3, 3, 20, 20, 24, 20, 3):
        losses = [model.trunk(x).square().mean() for x in torch.randn(tasks, 4, 5)]
        expected = expected_gradients(losses, model.trunk.parameters(), shared=shared)
        results += zip(
            torch.autograd.grad(optimizer.combine(losses), list(expected)), expected.values()
        )
    for actual, wanted in results:
        close(actual, wanted, 1e-4)


def test_hooks_on_parameters_fire_once(step):
    expected, weight = step.expected(), step.model.trunk[0].weight
    expected[weight] = expected[weight] / 2
    weight.register_hook(lambda gradient: gradient / 2)
    step.combine().backward()
    check_gradients(expected)


def test_batch_norm_and_dropout_see_one_forward_pass(device):
    model = Net()
    model.trunk.extend([nn.BatchNorm1d(6), nn.Dropout()])
    losses = model.losses(batches(1)[0])
    expected, state = expected_gradients(losses, model.parameters()), torch.get_rng_state()
    mgda(model).combine(losses).backward()
    check_gradients(expected)
    assert model.trunk[4].num_batches_tracked == 1
    assert torch.equal(state, torch.get_rng_state())


def test_a_graph_deeper_than_the_recursion_limit(device):
    model = nn.Linear(1, 2)
    y = model.bias
    for _ in range(3000):
        y = y + 1
    mgda(model).combine([y[0], 4 * y[1]]).backward()
    close(model.bias.grad, [2, 2])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients_it_is_the_sum(step, mode):
    with mode():
        total = step.combine()
    close(total, sum(step.losses.values()))
    assert not total.requires_grad
    assert step.optimizer.report is None


@pytest.mark.filterwarnings("ignore:Using backward")
def test_create_graph_is_refused(step):
    with pytest.raises(RuntimeError, match="create_graph"):
        step.combine().backward(create_graph=True)


@pytest.mark.parametrize(
    ("losses", "error", "message"),
    [
        ([], ValueError, "no losses"),
        ({}, ValueError, "no losses"),
        ({"depth": torch.ones(3)}, ValueError, "'depth' is not a scalar"),
        (torch.ones(()), ValueError, "1-D"),
        (torch.ones(2, 2), ValueError, "1-D"),
        ({"depth": None}, TypeError, "'depth' is a NoneType"),
        ({1: 1.0, "1": 1.0}, ValueError, "must differ"),
        (1.0, TypeError, "are a float"),
    ],
)
def test_bad_losses(losses, error, message):
    with pytest.raises(error, match=message):
        mgda(Net()).combine(losses)


def test_an_optimizer_over_copies_of_the_parameters_is_refused():
    with pytest.raises(ValueError, match="none that this optimizer holds"):
        mgda(Net()).combine(Net().losses(batches(1)[0]))


@pytest.mark.parametrize("cause", ["allocation fails", "beyond the host's memory"])
def test_a_jacobian_that_does_not_fit(monkeypatch, cause):
    if cause == "allocation fails":
        monkeypatch.setattr(
            JacobianBuffers, "keep", lambda *_: torch.empty(2**60, dtype=torch.uint8)
        )
    else:
        monkeypatch.setattr(os, "sysconf", lambda name: 100)
    model = nn.Linear(512, 512, bias=False)
    y = model(torch.ones(512))
    with pytest.raises(torch.OutOfMemoryError, match=r"needs 2\.0 MiB.*sketch.*features") as caught:
        mgda(model).combine([y[0], y[1]]).backward()
    assert should_reduce_batch_size(caught.value)
    assert model.weight.grad is None
