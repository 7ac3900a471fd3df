"""The summary's advice says nothing untrue."""

import io
import statistics
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.helpers.eventful import adam, train, truth
from tests.helpers.generators import applied, train_generator
from tests.helpers.reported import backward, two_heads, two_losses
from tests.reference import step
from torch_mgda import History, MGDAOptimizer


def test_the_advice_is_not_swayed_by_one_outlier():
    """One bad label does not make the summary call two losses of equal scale far apart."""

    def losses(model, x, step):
        (a, b), (ya, yb) = model(x), truth(x)
        ya[0] = 9999.0 if step == 0 else ya[0]
        return {"a": F.mse_loss(a, ya), "b": F.mse_loss(b, yb)}

    _, optimizer = train(losses, adam(0.01), 400, wrap={"within": 1}, clip=1.0)
    assert "outweighs" not in optimizer.summary().advice


def test_the_advice_does_not_call_a_sum_balanced_that_the_run_has_rewritten():
    summary = train_generator("pix2pix").summary()
    rewritten = max(summary.weights.values()) > 5 * min(summary.weights.values())
    assert not (rewritten and "already balanced" in summary.advice), summary


def train_two_heads(scale, steps, **options):
    torch.manual_seed(0)
    trunk, a, b = nn.Sequential(nn.Linear(8, 32), nn.Tanh()), nn.Linear(32, 1), nn.Linear(32, 1)
    adam = torch.optim.Adam(nn.ModuleList([trunk, a, b]).parameters())
    optimizer = MGDAOptimizer.balanced(adam, **options)
    for x in torch.randn(steps, 64, 8):
        z = trunk(x)
        losses = {"a": scale * F.mse_loss(a(z), x[:, :1]), "b": F.mse_loss(b(z), x[:, 1:2])}
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        optimizer.step()
    return optimizer


def test_the_advice_does_not_tell_me_to_do_what_i_am_doing():
    summary = train_two_heads(1000, steps=20, within="auto").summary()
    assert 'train with balanced(within="auto")' not in summary.advice, summary


def test_the_advice_does_not_say_keep_your_sum_after_primary_has_dropped_a_helper():
    optimizer = train_two_heads(1, steps=200, primary="a")
    weights = applied(optimizer)
    dropped = weights["b"] < weights["a"] / 100
    assert not (dropped and "already balanced" in optimizer.summary().advice), optimizer.summary()


def test_losses_that_reach_zero_together_need_no_choice_between_them():
    """As a boundary and an initial condition do. Here: two equations with a common solution."""
    torch.manual_seed(0)
    w = nn.Parameter(torch.zeros(2))
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD([w], 0.05))
    for _ in range(600):
        losses = {"a": (w[0] + 0.3 * w[1] - 1) ** 2, "b": (w[0] - 0.3 * w[1] + 1) ** 2}
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        optimizer.step()
    assert max(loss.item() for loss in losses.values()) < 1e-6  # both were 1
    assert "choose between them" not in optimizer.summary().advice, optimizer.summary()


def test_one_corrupt_batch_does_not_decide_the_summarys_weights():
    """espnet 3885: the weights to paste into a sum are those of the run, and not of one step."""
    label = 9999.0
    model, ratios = two_heads(), []
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(model.parameters(), lr=0.01))
    for number, x in enumerate(torch.randn(300, 32, 4)):
        y = x.clone()
        if number == 100:
            y[0, 0] = label
        backward(optimizer, two_losses(model, x, y))
        optimizer.step()
        ratios.append(float(optimizer.report.weights[0] / optimizer.report.weights[1]))
    weights = optimizer.summary().weights
    assert 0.5 < weights["a"] / weights["b"] / statistics.mean(ratios) < 2, weights


def test_a_loss_that_never_had_a_gradient_is_not_called_balanced():
    """predrnn-pytorch 11: a term that was detached by mistake is named."""
    model = two_heads()
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(model.parameters(), lr=0.01), within=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for x in torch.randn(200, 32, 4):
            decouple = torch.tensor(model[0](x).abs().mean().item())
            backward(optimizer, two_losses(model, x, x) | {"decouple": decouple})
            optimizer.step()
    said = [optimizer.summary().advice, *(str(warning.message) for warning in caught)]
    assert any("decouple" in line for line in said), said


def test_a_name_with_dollar_signs_can_be_plotted():
    pytest.importorskip("matplotlib")
    w, history = nn.Parameter(torch.zeros(2)), History()
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam([w]))
    step(optimizer, {"price_$/cost_$": (w[0] - 1) ** 2, "b": (w.sum() - 2) ** 2})
    history.record(optimizer.report)
    for figure in (history.plot(), optimizer.report.plot()):
        figure.savefig(picture := io.BytesIO(), dpi=30)
        assert picture.getvalue().startswith(b"\x89PNG")


def test_a_name_with_a_newline_stays_in_its_row():
    w = nn.Parameter(torch.zeros(2))
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam([w]))
    step(optimizer, {"a\nb": (w[0] - 1) ** 2, "c": (w.sum() - 2) ** 2})
    for printed in (optimizer.summary(), optimizer.report):
        assert [row.split()[0] for row in str(printed).splitlines()[1:3]] == [r"a\nb", "c"]


def test_a_loss_that_has_risen_under_the_weights_is_named():
    w = nn.Parameter(torch.zeros(()))
    optimizer = MGDAOptimizer(torch.optim.SGD([w], 0.001), method="sum", priority={"b": 100})
    for _ in range(20):
        step(optimizer, {"a": 20 * (w - 1) ** 2, "b": (w + 1) ** 2})
    advice = optimizer.summary().advice
    assert advice.startswith("a is worse than at the start")
    assert "physics_informed" not in advice
