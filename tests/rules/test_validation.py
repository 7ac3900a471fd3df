"""The goal `validation`."""

import pickle

import pytest
import torch
from torch import nn

from tests.reference import Net, batches, check_parameters, close, step
from tests.test_optimizer import saved_and_loaded
from torch_mgda import MGDAOptimizer

GOALS = {"primary": "a", "validation": "held out"}
(HELD_OUT,) = batches(1, 64)


def start(**options):
    model = Net()
    return model, MGDAOptimizer.balanced(
        torch.optim.Adam(model.parameters(), 0.01), **GOALS | options
    )


def losses_of(model, x):
    return {task: loss / size for (task, loss), size in zip(model.losses(x).items(), (1, 10, 0.1))}


def train(model, optimizer, data, parts=1, scale=1.0, always=False):
    scaler = torch.amp.GradScaler("cpu", scale, enabled=scale != 1)
    for whole in data:
        optimizer.zero_grad()
        for x in whole.chunk(parts):
            losses = losses_of(model, x)
            if always or optimizer.wants_validation:
                losses["held out"] = model.losses(HELD_OUT)["a"]
            scaler.scale(optimizer.combine(losses) / parts).backward()
        scaler.step(optimizer)
        scaler.update()
    return model


def regression(coefficients, **goals):
    """Few noisy labels, a helper that knows the truth, and one that pulls away from it."""
    torch.manual_seed(0)
    truth, w = torch.randn(20), nn.Parameter(torch.zeros(20))
    few, held_out = torch.randn(12, 20), torch.randn(200, 20)
    labels, held_labels = (x @ truth + 0.5 * torch.randn(len(x)) for x in (few, held_out))
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam([w], 0.03), **goals)
    for _ in range(700):
        x = torch.randn(32, 20)
        losses = {
            "labels": (few @ w - labels).square().mean(),
            "good": coefficients[0] * (x @ (w - truth)).square().mean(),
            "bad": coefficients[1] * (x @ (w - truth.flip(0))).square().mean(),
        }
        if optimizer.wants_validation:
            losses["held out"] = (held_out @ w - held_labels).square().mean()
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        optimizer.step()
    return (w - truth).square().mean().item(), optimizer.summary()


def test_it_raises_what_helps_and_lowers_what_harms():
    guess, _ = regression((0.03, 0.3))
    ours, summary = regression((0.03, 0.3), primary="labels", validation="held out")
    assert ours < guess / 10
    assert summary.coefficients["good"] > 2 > 0.25 > summary.coefficients["bad"]
    assert "more of good, and less of bad" in summary.advice
    assert "held out" not in summary.weights
    assert summary.measured < 0.15


@pytest.mark.filterwarnings("error")
def test_the_coefficients_found_are_those_applied_even_far_out_of_scale():
    model, optimizer = start()
    for x in batches(30):
        losses = model.losses(x) | {"held out": model.losses(HELD_OUT)["a"]}
        optimizer.zero_grad()
        optimizer.combine(losses | {"b": 1e4 * losses["b"]}).backward()
        found = optimizer.summary().coefficients
        optimizer.step()
    weights = optimizer.weights
    assert {task: weights[task] / weights["a"] for task in "bc"} == pytest.approx(found)


@pytest.mark.parametrize("mode", ["exact", "sketch"])
def test_the_validation_loss_is_in_neither_the_value_nor_any_gradient(mode):
    model, optimizer = start(mode=mode)
    train(model, optimizer, batches(16))
    assert optimizer.wants_validation
    losses, only_there = losses_of(model, batches(1)[0]), nn.Parameter(torch.ones(()))
    extra = {"held out": 1e6 + only_there * model.losses(HELD_OUT)["a"]}
    optimizer.zero_grad()
    (total := optimizer.combine(losses | extra)).backward(retain_graph=True)
    close(total, sum(losses.values()))
    weighted = optimizer.report.weights[:3].float() @ torch.stack(list(losses.values()))
    for param, expected in zip(
        model.parameters(), torch.autograd.grad(weighted, model.parameters())
    ):
        close(param.grad, expected)
    assert not only_there.grad
    with torch.no_grad():
        close(optimizer.combine(losses | extra), total)


def test_a_key_that_comes_unasked_costs_nothing_and_changes_nothing():
    check_parameters(train(*start(), batches(40), always=True), train(*start(), batches(40)), 0)


def test_accumulation_and_a_scaler_give_the_large_batch():
    data = batches(30, 32)
    check_parameters(train(*start(), data, parts=4, scale=256.0), train(*start(), data), 1e-4)


@pytest.mark.parametrize("way", ["state_dict", "pickle"])
def test_resuming_is_exact(way):
    (model, optimizer), (resumed, second), data = start(), start(), batches(50)
    train(model, optimizer, data[:21])
    if way == "pickle":
        resumed, second = pickle.loads(pickle.dumps((model, optimizer)))
    else:
        resumed.load_state_dict(model.state_dict())
        second.load_state_dict(saved_and_loaded(optimizer.state_dict()))
    check_parameters(train(resumed, second, data[21:]), train(model, optimizer, data[21:]), 0)


def test_without_primary_it_is_refused():
    with pytest.raises(ValueError, match="needs primary="):
        start(primary=None)


@pytest.mark.parametrize(
    ("extra", "message"), [({}, "has not come in 50 steps"), ({"held out": 1.0}, "has no gradient")]
)
def test_a_validation_loss_that_cannot_steer_is_named_and_the_run_is_the_plain_sum(extra, message):
    model, optimizer = start()

    def run():
        for x in batches(55):
            optimizer.zero_grad()
            optimizer.combine(losses_of(model, x) | extra).backward()
            optimizer.step()

    with pytest.warns(UserWarning, match=message):
        run()
    assert [optimizer.weights[task] for task in "abc"] == [1, 1, 1]


def test_a_helper_that_is_only_noise_keeps_the_guess_and_gets_no_verdict():
    def notes(seed):
        torch.manual_seed(seed)
        w = nn.Parameter(torch.zeros(50))
        optimizer = MGDAOptimizer.balanced(torch.optim.SGD([w], 0.001), **GOALS)
        for _ in range(150):
            a, held_out = (w - 1 + torch.randn(2, 50)).square().mean(1)
            step(optimizer, {"a": a, "noise": torch.randn(50) @ w / 25, "held out": held_out})
        return optimizer.summary().notes["noise"]

    assert sum(notes(seed).startswith("no clear evidence") for seed in range(8)) >= 7
