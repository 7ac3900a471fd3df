"""`MGDAOptimizer.auto`: its rule, and its options one by one."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.reference import (
    Net,
    auto,
    batches,
    check_parameters,
    close,
    train,
)
from torch_mgda import History, MGDAOptimizer

pytestmark = pytest.mark.usefixtures("device")

OPTIMIZERS = {"SGD": torch.optim.SGD, "Adam": torch.optim.Adam}


def fit(model, optimizer, losses_of, steps):
    reports = []
    for x in batches(steps, 32):
        optimizer.zero_grad()
        optimizer.combine(losses_of(x.to(next(model.parameters()).dtype), len(reports))).backward()
        optimizer.step()
        reports.append(optimizer.report)
    return reports


@pytest.mark.parametrize(("name", "heads"), [("SGD", "curvature"), ("Adam", "peak")])
def test_auto_is_its_documented_options(name, heads):
    options = {"normalize": "relative", "rescale": "relative", "heads": heads, "every": "auto"}
    model, expected, data = Net(), Net(), batches(30)
    optimizer = MGDAOptimizer.auto(OPTIMIZERS[name](model.parameters()))
    spelt_out = MGDAOptimizer(
        OPTIMIZERS[name](expected.parameters()), micro_batches="joint", **options
    )
    check_parameters(train(model, optimizer, data), train(expected, spelt_out, data), 0)


def test_held_weights_follow_the_average_losses():
    model, history = Net(), []
    optimizer = auto(model, every=4, heads="peak")
    for x in batches(4):
        losses = model.losses(x)
        plain = torch.autograd.grad(losses["b"], model.heads.b.bias, retain_graph=True)[0]
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        optimizer.step()
        # Between measurements, the average is that of the steps before.
        seen = torch.tensor(history or [losses["b"].item()])
        decays = 0.9 ** torch.arange(len(seen))
        average = decays @ seen / decays.sum()
        if not history:
            peak, relative_weight = average, optimizer.report.weights[1] * average
        close(model.heads.b.bias.grad, plain / peak)
        close(optimizer.report.weights[1], relative_weight / average)
        history.insert(0, losses["b"].item())


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("offset", [0.0, -5.0], ids=["positive", "one negative"])
@settings(max_examples=4)
@given(st.lists(st.sampled_from([1e-6, 1.0, 1e6]), min_size=3, max_size=3))
def test_no_parameter_depends_on_the_scale_of_a_loss(name, offset, factors):
    def trained(factors):
        model = Net().double()
        optimizer = MGDAOptimizer.auto(OPTIMIZERS[name](model.parameters(), 0.002))

        def losses_of(x, _):
            a, b, c = model.losses(x).values()
            return [f * loss.double() for f, loss in zip(factors, (a, b + offset, c))]

        assert any(report.age for report in fit(model, optimizer, losses_of, 25))
        return model

    check_parameters(trained(factors), trained([1, 1, 1]), 1e-5)


def test_a_constant_added_to_a_negative_loss_changes_nothing():
    def trained(offset):
        model = Net().double()
        fit(model, auto(model), lambda x, _: (y := model.losses(x)) | {"b": y["b"] + offset}, 20)
        return model

    check_parameters(trained(-100), trained(-1e4))


def linear_step(optimizer, x, rows):
    """Each loss is 1, with its row as the gradient."""
    optimizer.zero_grad()
    optimizer.combine(1 + rows @ x).backward()
    optimizer.step()
    return x.grad


def at_zero(size, **options):
    x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    return MGDAOptimizer.auto(torch.optim.SGD([x], 0.0), **options), x


def test_without_a_conflict_every_task_counts_as_in_a_sum():
    """The plain minimum-norm point would count the three like tasks as one."""
    rows = torch.tensor([[0.6, 0.8]] * 3 + [[0.8, 0.6]], dtype=torch.float64)
    close(linear_step(*at_zero(2), rows), rows.sum(0))


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_no_conflict_or_scale_keeps_a_task_from_descending(seed, tasks):
    generator = torch.Generator("cpu").manual_seed(seed)
    rows, scales = torch.randn(2, tasks, 6, generator=generator, device="cpu").double()
    rows = (rows * (3 * scales[:, :1]).exp()).to(torch.get_default_device())
    assert (rows @ linear_step(*at_zero(6), rows) > 0).all()


def test_a_gradient_that_vanishes_by_chance_does_not_spoil_the_held_weights():
    optimizer, x = at_zero(2, every=2)
    rows = torch.tensor([[0.6, 0.8], [0.8, -0.6]], dtype=torch.float64)
    usual = [linear_step(optimizer, x, rows).norm() for _ in range(2)][-1]
    linear_step(optimizer, x, rows * torch.tensor([[1e-12], [1]]))
    assert optimizer.report.age == 0
    assert usual / 5 < linear_step(optimizer, x, rows).norm() < 5 * usual


def test_every_task_descends_on_a_measuring_step():
    model = Net()
    reports = fit(model, auto(model), lambda x, _: model.losses(x), 60)
    measuring = [report for report in reports if report.age == 0]
    assert 8 <= len(measuring) < 30
    for report in measuring:
        assert (report.derivatives > 0).all()


@pytest.mark.parametrize("kind", ["gaussian", "zero at times", "always zero", "missing", "nan"])
def test_awkward_losses_train(kind):
    model = Net()
    model.log_variance = nn.Parameter(torch.zeros(()))
    optimizer = MGDAOptimizer.auto(torch.optim.Adam(model.parameters(), 0.03))

    def losses_of(x, step):
        losses, absent = model.losses(x), step % 3 != 1
        if kind == "gaussian":  # it starts above zero, and ends below
            losses["a"] = losses["a"] / model.log_variance.exp() + model.log_variance
        if kind == "always zero" or (kind == "zero at times" and absent):
            losses["c"] = 0 * losses["c"]
        if kind == "missing" and absent:
            del losses["c"]
        if kind == "nan" and absent:  # as a cross-entropy whose labels are all ignored
            losses["c"] = 0 * losses["c"] + math.nan
        return losses

    (x,) = batches(1, 256)
    before = model.losses(x)
    reports = fit(model, optimizer, losses_of, 150)
    for task in "ab" if kind == "always zero" else "abc":
        assert model.losses(x)[task] < before[task] / 4
    assert sum(report.age > 0 for report in reports) > 30
    assert (reports[-1].losses[0] < 0 < reports[0].losses[0]) == (kind == "gaussian")


def test_a_loss_that_is_zero_but_has_a_gradient():
    x = nn.Parameter(torch.zeros(2))
    MGDAOptimizer.auto(torch.optim.SGD([x])).combine([x[0], 1e6 * x[1]]).backward()
    close(x.grad, [1, 1])


@pytest.mark.parametrize(
    "options",
    [{"normalize": "relative"}, {"rescale": "relative"}, {"heads": "peak"}, {"heads": "curvature"}],
)
def test_each_relative_option_works_alone(options):
    model, (x,) = Net(), batches(1, 64)
    before = model.losses(x)
    train(model, MGDAOptimizer(torch.optim.SGD(model.parameters(), 0.01), **options), [x] * 30)
    assert all(loss < before[task] for task, loss in model.losses(x).items())


def test_history_is_bounded_and_plots():
    model, history = Net(), History(capacity=10)
    for report in fit(model, auto(model), lambda x, _: model.losses(x), 70):
        history.record(report)
    assert history.steps == list(range(0, 70, 8))
    weights, losses, cosines = history.plot().axes
    assert [len(axes.lines) for axes in (weights, losses, cosines)] == [3, 3, 3]
    close(losses.lines[1].get_ydata()[0], Net().losses(batches(70, 32)[0])["b"])


def test_an_unknown_sgd_with_an_eps_is_not_taken_for_adam_in_silence():
    class Layerwise(torch.optim.Optimizer):
        def __init__(self, params):
            super().__init__(params, {"lr": 0.1, "momentum": 0.9, "eps": 1e-8})

    with pytest.warns(UserWarning, match="heads="):
        MGDAOptimizer.auto(Layerwise(Net().parameters()))
