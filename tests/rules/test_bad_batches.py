"""One bad batch, and other ordinary events, under each rule and goal."""

import pytest
import torch
from torch import nn

from benchmarks.harm import recovery
from tests.reference import step
from torch_mgda import MGDAOptimizer


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("when", [0, 40])
def test_a_limit_is_met_again_after_one_bad_batch_on_a_measuring_step(when):
    def final_size(factor):
        torch.manual_seed(0)
        w = nn.Parameter(torch.full((4,), 0.1))
        adam = torch.optim.Adam([w], 0.02, betas=(0.9, 0.99))
        optimizer = MGDAOptimizer.balanced(adam, limits={"size": 0.25}, every=20)
        for number in range(450):
            x = torch.randn(64, 4)
            bad = factor * x if number == when else x
            fit, size = (x @ (w - 1)).square().mean() / 4, (bad @ w).square().mean() / 4
            step(optimizer, {"fit": fit, "size": size})
        return w.detach().square().mean().item()

    assert final_size(100) < 0.35


def test_physics_informed_recovers_from_one_bad_reading():
    def error(reading):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
        k, t = nn.Parameter(torch.zeros(())), torch.linspace(0, 1, 32)[:, None].requires_grad_()
        truth = (-2 * t.detach()).exp()
        optimizer = MGDAOptimizer.physics_informed(torch.optim.Adam([*net.parameters(), k], 0.02))
        for number in range(500):
            optimizer.param_groups[0]["lr"] = 0.02 * (1 - number / 500)
            u, data = net(t), truth.clone()
            if number == 101 and reading:
                data[5] = reading
            (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
            residual, misfit = slope + k * u, u - data
            step(optimizer, {"equation": residual.square().mean(), "data": misfit.square().mean()})
        return (net(t) - truth).abs().max().item()

    assert error(None) < 0.02
    assert error(9999.0) < 0.02


@pytest.mark.filterwarnings("ignore:The validation loss")
@pytest.mark.parametrize("mode", ["exact", "batched", "sketch"])
def test_a_nan_in_the_held_out_rows_does_not_stop_training(mode):
    torch.manual_seed(0)
    w, held_out = nn.Parameter(torch.zeros(4)), torch.randn(32, 4)
    held_out[3, 0] = torch.nan
    adam = torch.optim.Adam([w], 0.05)
    optimizer = MGDAOptimizer.balanced(adam, primary="a", validation="v", mode=mode)

    def train():
        for x in torch.randn(100, 16, 4):
            losses = {"a": (x @ (w - 1)).square().mean(), "decay": 0.01 * w.square().sum()}
            step(optimizer, losses | {"v": (held_out @ (w - 1)).square().mean()})

    with pytest.warns(UserWarning, match="'v' is NaN or infinite. Training goes on"):
        train()
    assert (w - 1).abs().max() < 0.2


def test_one_bad_batch_of_a_helper_does_not_inflate_the_weights_under_validation():
    def primary_weight(factor):
        torch.manual_seed(0)
        w, held_out, is_past = nn.Parameter(torch.zeros(4)), torch.randn(32, 4), False
        optimizer = MGDAOptimizer.balanced(torch.optim.SGD([w], 0.05), primary="a", validation="v")
        for number in range(300):
            x = torch.randn(64, 4)
            is_bad = number >= 150 and optimizer.wants_validation and not is_past
            is_past |= is_bad
            losses = {
                "a": (x @ (w - 1) + 0.3 * torch.randn(64)).square().mean(),
                "helper": 0.1 * ((factor * x if is_bad else x) @ (w + 1)).square().mean(),
            }
            if optimizer.wants_validation:
                losses["v"] = (held_out @ (w - 1)).square().mean()
            optimizer.zero_grad()
            optimizer.combine(losses).backward()
            nn.utils.clip_grad_norm_([w], 10.0)
            optimizer.step()
        return optimizer.weights["a"]

    assert primary_weight(100) < 3 * primary_weight(1)


@pytest.mark.parametrize("left_as", [{}, {"a": 0}], ids=["left out", "times zero"])
def test_a_repair_ends_when_the_large_loss_has_left_for_good(left_as):
    torch.manual_seed(0)
    trunk, heads = nn.Linear(4, 8), nn.ModuleDict({name: nn.Linear(8, 1) for name in "abc"})
    adam = torch.optim.Adam([*trunk.parameters(), *heads.parameters()], 0.003)
    optimizer = MGDAOptimizer.balanced(adam)
    for number, x in enumerate(torch.randn(300, 16, 4)):
        z, units = (
            trunk(x).tanh(),
            {"a": 1e4, "b": 1} if number < 60 else {"b": 1, "c": 1} | left_as,
        )
        noisy = x[:, :1] + torch.randn(16, 1)
        step(optimizer, {n: u * (heads[n](z) - noisy).square().mean() for n, u in units.items()})
    assert [optimizer.weights[name] for name in "bc"] == pytest.approx([1, 1])


def test_the_held_out_loss_may_be_a_micro_batch_of_its_own():
    torch.manual_seed(0)
    w = nn.Parameter(torch.zeros(4))
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam([w], 0.05), primary="a", validation="v")
    for x, held_out in torch.randn(10, 2, 16, 4):
        optimizer.zero_grad()
        optimizer.combine({"a": (x @ (w - 1)).square().mean(), "b": w.square().sum()}).backward()
        if optimizer.wants_validation:
            optimizer.combine({"v": (held_out @ (w - 1)).square().mean()}).backward()
        optimizer.step()
    assert optimizer.summary().steps == 10
    assert optimizer.summary().coefficients.keys() == {"b"}  # so they were compared


def test_weights_are_those_applied_when_a_loss_is_clipped():
    w = nn.Parameter(torch.zeros(2))
    optimizer = MGDAOptimizer.physics_informed(torch.optim.Adam([w], 0.01), every=100)
    for factor in (1, 1, 1, 1000):
        step(optimizer, {"a": factor * (w[0] - 1) ** 2, "b": (w.sum() - 2) ** 2})
    assert list(optimizer.weights.values()) == pytest.approx(optimizer.report.weights.tolist())


@pytest.mark.parametrize("kind", ["physics_informed", "limits", "primary", "validation"])
def test_300_steps_after_a_bad_batch_the_weights_are_back(kind):
    assert recovery.train(recovery.Job(kind, 2000))["weights"] < recovery.FACTOR
