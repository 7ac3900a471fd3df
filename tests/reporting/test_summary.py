import pickle

import pytest
import torch
from torch import nn

from tests.reference import Net, batches
from tests.rules.test_auto import fit
from tests.rules.test_balanced import EVEN, scaled, start
from torch_mgda import MGDAOptimizer


def test_a_look_names_the_loss_that_is_out_of_scale():
    model, optimizer = start(rate=0.0, within=1)
    assert "No step" in str(optimizer.summary())
    reports = fit(model, optimizer, scaled(model, (1, 100, 10)), 40)
    summary, measured = optimizer.summary(), [r.norms for r in reports if r.age == 0]
    a, b, c = torch.stack(measured).mean(0).tolist()
    assert (summary.steps, summary.measured) == (40, len(measured) / 40)
    assert (summary.dominant, summary.dominance) == ("b", pytest.approx(b / (a * c) ** 0.5))
    assert summary.weights == {"a": 1, "b": 1, "c": 1}
    assert summary.advice.startswith("In your own sum, b outweighs")
    assert str(summary).splitlines()[-1] == summary.advice
    assert pickle.loads(pickle.dumps(summary)) == summary


def test_a_sum_that_is_in_scale_is_left_alone():
    model, optimizer = start(within=1)
    fit(model, optimizer, scaled(model, EVEN), 40)
    assert optimizer.summary().advice == "Your sum is already balanced: keep it."


@pytest.mark.parametrize("rule", ["balanced", "auto"])
def test_the_weights_can_be_pasted_into_a_sum(rule):
    model, pasted = Net(), Net()
    optimizer = getattr(MGDAOptimizer, rule)(torch.optim.Adam(model.parameters(), 0.02))
    fit(model, optimizer, scaled(model, (1, 1000, 10)), 150)
    weights, adam = optimizer.summary().weights, torch.optim.Adam(pasted.parameters(), 0.02)
    for x in batches(150, 32):
        adam.zero_grad()
        sum(weights[t] * loss for t, loss in scaled(pasted, (1, 1000, 10))(x, 0).items()).backward()
        adam.step()
    (x,) = batches(1, 512)
    assert all(loss < 2 * model.losses(x)[task] for task, loss in pasted.losses(x).items())


def test_conflicts_and_bounds():
    x = nn.Parameter(torch.zeros(3))
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD([x], 0.0), within=2)
    for _ in range(30):
        optimizer.zero_grad()
        noise = torch.randn(2) @ x[:2]
        optimizer.combine(
            {"up": 1 + x[0] + x[2], "down": 100 - x[0], "noise": 10 + noise}
        ).backward()
        optimizer.step()
    summary = optimizer.summary()
    assert summary.conflicts == [("up", "down")]
    assert {"up", "down"} <= set(summary.at_bound)
    assert "up and down conflict" in summary.advice
