import pickle

import pytest
import torch
from torch import nn

from tests.reference import Net, batches
from tests.rules.test_auto import fit
from tests.rules.test_balanced import EVEN, scaled, start
from torch_mgda import History, MGDAOptimizer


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


def test_conflicts():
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
    assert "up and down conflict" in summary.advice


def test_weights_at_the_edge_of_a_numeric_within_are_marked():
    model, optimizer = start(within=2)
    fit(model, optimizer, scaled(model, (1, 100, 10)), 30)
    assert "b" in optimizer.summary().at_bound
    assert 'within="auto" would raise' in optimizer.summary().advice


def test_a_limit_is_given_with_the_coefficient_that_would_do_the_same():
    x = nn.Parameter(torch.zeros(2))
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD([x], 0.02), limits={"size": 0.5})
    fit(
        nn.ParameterList([x]),
        optimizer,
        lambda *_: {"main": (x - 2).square().sum(), "size": x @ x},
        600,
    )
    # (x - 2)^2 + c x^2 is least at x = 2 / (1 + c), and the limit asks for x = 0.5.
    expected = {"loss": 0.5, "limit": 0.5, "coefficient": 3}
    assert optimizer.summary().limits["size"] == pytest.approx(expected, rel=0.03)
    assert "limit 0.5, as under a coefficient of" in str(optimizer.summary())


@pytest.mark.parametrize(
    ("options", "is_named"),
    [
        ({"rule": "balanced"}, True),
        ({"rule": "auto"}, True),
        ({"rule": "physics_informed"}, False),
        ({"rule": "balanced", "primary": "edge"}, False),
    ],
)
def test_losses_without_heads_that_are_far_apart_name_the_physics_rule(options, is_named):
    x = nn.Parameter(torch.ones(2))
    optimizer = MGDAOptimizer(torch.optim.Adam([x]), **options)
    fit(
        nn.ParameterList([x]),
        optimizer,
        lambda *_: {"equation": 30 * x @ x, "edge": (x[0] / 3) ** 2},
        10,
    )
    assert ("physics_informed" in optimizer.summary().advice) == is_named


def test_a_fixed_term_without_a_gradient_is_named():
    model, optimizer = start(fixed=["b", "c"])
    fit(model, optimizer, lambda x, _: model.losses(x) | {"c": torch.tensor(1.0)}, 5)
    assert optimizer.summary().advice.startswith("c had no gradient")


def test_the_history_of_40_tasks_names_only_a_few():
    x, history = nn.Parameter(torch.ones(3)), History()
    optimizer = MGDAOptimizer(torch.optim.SGD([x]))
    optimizer.combine(torch.randn(40, 3) @ x).backward()
    history.record(optimizer.report)
    weights = history.plot().axes[0]
    assert len(weights.get_legend().get_texts()) == 6
    assert len({line.get_color() for line in weights.lines}) == 7
