"""The estimate of many gradients' norms, which `balanced` takes for the outputs of one layer."""

import math

import pytest
import torch
from torch import nn

from tests.reference import close, flatten, per_task
from torch_mgda import MGDAOptimizer

TASKS = 130
UNITS = torch.logspace(-2, 2, TASKS)


def start(activation=None, **options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 16), activation or nn.Tanh(), nn.Linear(16, TASKS))
    x, y = torch.randn(32, 8), torch.randn(32, TASKS)
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(model.parameters()), **options)
    return model, optimizer, lambda: UNITS * (model(x) - y).square().mean(0)


@pytest.mark.parametrize("scale", [1.0, 1024.0])
def test_the_norms_are_near_the_truth_and_the_update_is_the_weighted_sum(scale):
    model, optimizer, losses = start()
    trunk, state = list(model[0].parameters()), torch.get_rng_state()
    true = torch.stack([flatten(row, trunk).norm() for row in per_task(losses(), trunk)])
    (scale * optimizer.combine(losses())).backward()
    report = optimizer.report
    assert (report.mode, report.shared, report.approximate) == ("norms", (0, 1), True)
    assert (report.norms / true).log().abs().max() < math.log(1.6)
    assert math.isnan(report.stationarity)
    assert torch.equal(state, torch.get_rng_state())
    expected = torch.autograd.grad(scale * report.weights.float() @ losses(), model.parameters())
    for param, gradient in zip(model.parameters(), expected):
        close(param.grad, gradient)


def test_it_repairs_as_the_exact_mode_does():
    def weights(**options):
        _, optimizer, losses = start(**options)
        for _ in range(60):
            optimizer.zero_grad()
            optimizer.combine(losses()).backward()
            optimizer.step()
        return optimizer.report.weights

    assert (weights() / weights(mode="batched")).log().abs().mean() < 0.25


class OnceOnly(nn.Module):
    def forward(self, x):
        rows = x[None, None]  # fused attention has no second derivative
        return nn.functional.scaled_dot_product_attention(rows, rows, rows)[0, 0]


@pytest.mark.parametrize("options", [{"within": 4}, {"primary": 0}, {"activation": OnceOnly()}])
def test_it_is_not_taken_where_cosines_are_needed_or_there_is_no_second_derivative(options):
    model, optimizer, losses = start(**options)
    optimizer.combine(losses()).backward()
    assert optimizer.report.mode in ("batched", "exact")
    (expected,) = torch.autograd.grad(optimizer.report.weights.float() @ losses(), model[0].bias)
    close(model[0].bias.grad, expected)


def test_running_out_of_memory_anywhere_in_a_measurement_names_the_way_out(monkeypatch):
    def fail(*_):
        raise RuntimeError("std::bad_alloc")

    _, optimizer, losses = start(mode="exact")
    monkeypatch.setattr("torch_mgda.kernels.gram", fail)
    with pytest.raises(torch.OutOfMemoryError, match=r"(?s)bad_alloc.*mode='auto'.*in groups"):
        optimizer.combine(losses()).backward()
