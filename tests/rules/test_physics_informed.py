"""`MGDAOptimizer.physics_informed`."""

import math
import pickle
import statistics

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from benchmarks.physics.problems import PROBLEMS, Heat, Hole, Inverse
from tests.reference import Net, batches, check_parameters, close, train
from tests.rules import dense
from tests.test_optimizer import saved_and_loaded
from torch_mgda import MGDAOptimizer


def start(dtype=torch.float32, **options):
    model = Net().to(dtype)
    return model, MGDAOptimizer.physics_informed(
        torch.optim.Adam(model.parameters(), 0.01), **options
    )


def solve(problem, wrap, steps):
    adam = torch.optim.Adam(problem.parameters(), fused=True)
    optimizer = wrap(adam) if wrap else adam
    for step in range(steps):
        adam.param_groups[0]["lr"] = 0.02 * min((step + 1) / 20, 1 - step / steps)
        optimizer.zero_grad()
        losses = problem.losses()
        (optimizer.combine(losses) if wrap else sum(losses.values())).backward()
        optimizer.step()
    return problem.error("test")


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_first_step_is_the_manuals_formula_on_all_parameters(seed):
    generator = torch.Generator().manual_seed(seed)
    rows, own = torch.randn(3, 6, generator=generator).double(), torch.rand(3, generator=generator)
    values = torch.randn(3, generator=generator).exp().double()
    x, heads = (
        nn.Parameter(torch.zeros(6).double()),
        nn.ParameterList([*torch.zeros(3, 1).double()]),
    )
    optimizer = MGDAOptimizer.physics_informed(torch.optim.Adam([x, *heads]))
    optimizer.combine(
        [v + r @ x + g * h[0] for v, r, g, h in zip(values, rows, own, heads)]
    ).backward()

    whole = torch.cat([rows, own.diag()], 1)
    aim = (values / whole.norm(dim=1)) ** 0.15
    aim /= aim.log().mean().exp()
    weights, norms = dense.aimed_at_sum(whole, aim), whole.norm(dim=1)
    weights = (weights / (weights @ whole).square().sum()).clamp(aim / norms / 1e3, 5 * aim / norms)
    close(optimizer.report.weights, weights / (weights @ whole).norm(), 1e-3)
    assert (whole @ (optimizer.report.weights @ whole) > 0).all()


@pytest.mark.parametrize("units", [(1e-4, 1, 1e4), (3, 1e-6, 1e-2)])
def test_it_ignores_units_and_coefficients(units):
    def trained(units):
        model, optimizer = start(torch.float64)
        for x in batches(40):
            outputs = model(x.double())[0].values()
            optimizer.zero_grad()
            optimizer.combine(
                [u * (y - 1).square().mean() for u, y in zip(units, outputs)]
            ).backward()
            optimizer.step()
        return model

    check_parameters(trained(units), trained((1, 1, 1)), 1e-6)


def test_it_solves_an_equation_on_which_the_sum_fails():
    assert solve(Heat(), MGDAOptimizer.physics_informed, 500) < solve(Heat(), None, 500) / 10


def test_the_equation_gives_way_where_two_conditions_stall_against_each_other():
    """Otherwise the flow stays uniform, with an error of over 0.4."""
    assert solve(Hole(), MGDAOptimizer.physics_informed, 800) < 0.1


def test_an_inverse_problem_with_noisy_data_needs_no_option():
    assert solve(problem := Inverse(), MGDAOptimizer.physics_informed, 600) < 0.1
    assert problem.k.item() == pytest.approx(0.1, rel=0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["reaches zero", "always zero", "only rounding", "noise floor"])
def test_no_weight_runs_away(kind):
    x, weights = nn.Parameter(torch.ones(2)), []
    optimizer = MGDAOptimizer.physics_informed(torch.optim.Adam([x], 0.05))
    for step in range(700):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 700)
        other = {
            "reaches zero": (x[1] - 0.5).relu() ** 2,
            "always zero": 0 * x[1] ** 2,
            "only rounding": (1e-8 * x.sum()) ** 2,
            "noise floor": x[1] ** 2 + 1e-3,
        }[kind]
        optimizer.zero_grad()
        optimizer.combine({"main": (x[0] + 0.1 * x[1] - 3) ** 2, "other": other}).backward()
        assert x.grad.norm() < 300
        optimizer.step()
        weights.append(optimizer.report.weights.max())
    assert max(weights) < 1e12
    assert abs(x[0] + 0.1 * x[1] - 3) < 0.01


@pytest.mark.parametrize(("size", "weight"), [(1, 1000), (100, 0.2)])
def test_a_loss_that_is_far_ahead_gains_no_weight_if_it_has_a_network_of_its_own(size, weight):
    """The two gradients are at right angles, and have the sensitivity 2."""
    x, source = nn.Parameter(torch.tensor([1e-6, 1.0])), nn.Parameter(torch.zeros(size))
    optimizer = MGDAOptimizer.physics_informed(torch.optim.Adam([x, source]), shared_params=[x])
    optimizer.combine([(x[0] - 0 * source.sum()) ** 2, x[1] ** 2]).backward()
    first, second = optimizer.report.weights
    assert first / second == pytest.approx(weight * 1e-6**0.15, rel=1e-3)


def test_it_measures_on_a_fixed_budget():
    model, optimizer = start()
    train(model, optimizer, batches(300))
    assert optimizer.summary().measured < 0.09


def test_accumulation_and_a_scaler_give_the_large_batch():
    (model, optimizer), data = start(), batches(20, 32)
    scaler = torch.amp.GradScaler("cpu", 1024.0)
    for whole in data:
        optimizer.zero_grad()
        for x in whole.chunk(4):
            scaler.scale(optimizer.combine(model.losses(x)) / 4).backward()
        scaler.step(optimizer)
        scaler.update()
    check_parameters(model, train(*start(), data), 1e-4)


@pytest.mark.parametrize("way", ["state_dict", "pickle"])
def test_resuming_is_exact(way):
    (model, optimizer), (resumed, second), data = (
        start(fixed=["c"]),
        start(fixed=["c"]),
        batches(50),
    )
    train(model, optimizer, data[:23])
    if way == "pickle":
        resumed, second = pickle.loads(pickle.dumps((model, optimizer)))
    else:
        resumed.load_state_dict(model.state_dict())
        second.load_state_dict(saved_and_loaded(optimizer.state_dict()))
    check_parameters(train(resumed, second, data[23:]), train(model, optimizer, data[23:]), 0)


@pytest.mark.parametrize(
    ("inner", "shift", "message"),
    [(torch.optim.SGD, 0, "under SGD"), (torch.optim.Adam, -5, "'energy' is negative")],
)
def test_what_it_is_not_made_for_gets_a_warning(inner, shift, message):
    x = nn.Parameter(torch.ones(2))
    optimizer = MGDAOptimizer.physics_informed(inner([x], 0.01))

    def step():
        optimizer.combine({"energy": x @ x + shift, "edge": (x[0] - 2) ** 2}).backward()
        optimizer.step()

    with pytest.warns(UserWarning, match=message):
        step(), step()
    assert x.isfinite().all()


def test_losses_that_stall_against_each_other_are_named():
    x = nn.Parameter(torch.zeros(()))
    optimizer = MGDAOptimizer.physics_informed(torch.optim.Adam([x], 0.01))

    def run():
        for _ in range(1001):
            optimizer.zero_grad()
            optimizer.combine({"left": (x + 1) ** 2, "right": (x - 1) ** 2}).backward()
            optimizer.step()

    with pytest.warns(UserWarning, match="'left' and 'right' have hardly fallen"):
        run()


def test_the_hand_over_is_the_ordinary_sum_under_the_last_weights():
    model, optimizer = start()
    with pytest.raises(ValueError, match="No step has given a weight"):
        optimizer.weighted_sum({"a": torch.ones(())})
    train(model, optimizer, batches(9))
    losses = model.losses(batches(1)[0])
    close(optimizer.weighted_sum(losses), sum(optimizer.weights[t] * x for t, x in losses.items()))
    assert optimizer.summary().steps == 9


@pytest.mark.parametrize("name", sorted(PROBLEMS.keys() - {"Burgers"}))
def test_the_benchmarks_solutions_solve_its_equations(name):
    problem = PROBLEMS[name]()
    wrong = statistics.fmean(loss.item() for loss in problem.losses().values())
    problem.forward = lambda points: problem.solution(points) + 0 * points.pow(3).sum()
    if name == "inverse":
        problem.k.data.fill_(0.1)
    for task, loss in problem.losses().items():
        assert loss < (0.001 if task == "data" else 1e-7 * math.ceil(wrong))
