"""`limits`, `fixed`, `primary` and `priority`, under each kind of rule."""

import copy
import functools
import math
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.reference import Net, batches, check_parameters, close, losses_of, train
from tests.test_optimizer import saved_and_loaded
from torch_mgda import MGDAOptimizer

WRAPPERS = {"balanced": MGDAOptimizer.balanced, "auto": MGDAOptimizer.auto}
WRAPPERS["plain"] = functools.partial(MGDAOptimizer, every=5, micro_batches="joint")
pytestmark = pytest.mark.parametrize("rule", WRAPPERS)


def start(rule, kind=torch.optim.Adam, rate=0.01, **options):
    model = Net()
    return model, WRAPPERS[rule](kind(model.parameters(), rate), **options)


def minimise(rule, losses_of, x, steps=600, **options):
    x = nn.Parameter(torch.tensor(x))
    optimizer = WRAPPERS[rule](torch.optim.Adam([x], fused=True), **options)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / steps)
        optimizer.zero_grad()
        optimizer.combine(losses_of(x)).backward()
        optimizer.step()
    return x.detach(), optimizer


def to_the_target(x):
    return (x - torch.tensor([3.0, 4.0]) + 0.3 * torch.randn(2)).square().sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("limited", "limit", "begin"),
    [
        pytest.param(lambda x: x @ x, 1.0, [0.0, 0.0], id="from zero"),
        pytest.param(lambda x: 1e-3 * x @ x, 1e-3, [6.0, -2.0], id="from far above"),
        pytest.param(lambda x: x @ x - 1, 0.0, [0.0, 0.0], id="zero"),
        pytest.param(lambda x: x @ x - 3, -2.0, [0.5, 0.0], id="negative"),
    ],
)
def test_a_limit_ends_at_the_constrained_optimum(rule, limited, limit, begin):
    def losses_of(x):
        return {"main": to_the_target(x), "radius": limited(x)}

    x, optimizer = minimise(rule, losses_of, begin, 900, limits={"radius": limit})
    close(x, [0.6, 0.8], 0.08)  # the point of the unit disc that is nearest to (3, 4)
    assert optimizer.summary().binding == ["radius"]


def test_of_several_limits_only_those_that_bind_act(rule):
    def losses_of(x):
        return {"main": to_the_target(x), "first": x[0] ** 2, "second": x[1] ** 2}

    x, optimizer = minimise(rule, losses_of, [0.1, 0.1], limits={"first": 1, "second": 100})
    close(x, [1, 4], 0.04)
    assert optimizer.summary().binding == ["first"]


def test_a_limit_out_of_reach_gets_one_warning_and_a_bounded_weight(rule):
    def losses_of(x):
        return {"main": to_the_target(x), "never": x @ x + 1}

    with pytest.warns(UserWarning, match="limit of 0.5 on 'never' cannot be met") as said:
        _, optimizer = minimise(rule, losses_of, [0.0, 0.0], limits={"never": 0.5})
    main, never = optimizer.report.weights * optimizer.report.losses
    assert len(said) == 1
    assert never < 1000 * main
    assert "cannot be met" in optimizer.summary().advice


@pytest.mark.parametrize("mode", ["exact", "sketch", "features"])
def test_fixed_terms_take_the_typical_weight_in_one_pass(rule, mode):
    model, optimizer = start(
        rule, fixed=["size", "spread"], every=2, sketch=2**16 if mode == "sketch" else None
    )
    for step, x in enumerate(batches(4)):
        (outputs, features), passes = model(x), []
        terms = {"size": 0.01 * features.square().mean(), "spread": -0.1 * features.std()}
        losses = losses_of(outputs, x) | terms
        expected = [
            torch.autograd.grad(y, model.trunk[0].bias, retain_graph=True)[0]
            for y in losses.values()
        ]
        features.grad_fn.register_hook(lambda *_, passes=passes: passes.append(1))
        optimizer.zero_grad()
        optimizer.combine(losses, features=features if mode == "features" else None).backward()
        report = optimizer.report
        tasks = report.weights[:3][report.weights[:3] > 0]
        close(report.weights[3:], tasks.log().mean().exp().expand(2))
        close(model.trunk[0].bias.grad, report.weights.float() @ torch.stack(expected))
        close(report.losses, torch.stack(list(losses.values())))
        assert report.norms[3:].tolist() == [0, 0]
        assert len(passes) == (1 if step % 2 else {"exact": 4, "sketch": 5, "features": 1}[mode])
        optimizer.step()


def autoencode(rule, **options):
    torch.manual_seed(0)
    model = nn.ModuleList([nn.Linear(4, 8), nn.Linear(4, 4), nn.Linear(4, 1)])
    optimizer = WRAPPERS[rule](torch.optim.Adam(model.parameters(), 0.02), **options)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for x in torch.randn(150, 256, 4):
            mean, log_variance = model[0](x).chunk(2, 1)
            code = mean + (log_variance / 2).exp() * torch.randn_like(mean)
            losses = {
                "image": (model[1](code) - x).square().mean(),
                "sign": nn.functional.softplus(-model[2](code)[:, 0] * x[:, 0].sign()).mean(),
                "kl": 0.01 * (mean**2 + log_variance.exp() - log_variance - 1).mean(),
            }
            optimizer.zero_grad()
            optimizer.combine(losses).backward()
            optimizer.step()
    return losses["image"].item(), [str(warning.message) for warning in said]


def test_a_regulariser_that_takes_over_is_named_once_and_fixed_mends_it(rule):
    (error, said), (mended, quiet) = autoencode(rule), autoencode(rule, fixed=["kl"])
    assert (mended < 0.1, quiet) == (True, [])
    assert (error > 0.5) == (rule != "balanced")
    assert ["fixed=['kl']" in message for message in said] == [True] * (rule == "auto")


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_the_primary_loss_descends_whatever_the_helpers_do(rule, seed):
    x, generator = nn.Parameter(torch.zeros(3).double()), torch.Generator().manual_seed(seed)
    optimizer = WRAPPERS[rule](torch.optim.SGD([x], 0.0), primary=0, every=1)
    for step in range(4):
        rows, scales = torch.randn(2, 4, 3, generator=generator).double()
        rows[1] = rows[0] * (1 if step < 2 else -1)
        rows = rows * (3 * scales[:, :1]).exp()
        optimizer.zero_grad()
        optimizer.combine(1 + rows @ x).backward()
        optimizer.step()
        assert rows[0] @ x.grad > 0


def test_a_harmful_helper_is_dropped_and_a_useful_one_is_kept(rule):
    def losses_of(x):
        return {
            "main": to_the_target(x),
            "harmful": (x + 5).square().sum(),
            "useful": (x - 9).square().sum(),
        }

    _, optimizer = minimise(rule, losses_of, [-2.0, -2.0], steps=30, primary="main")
    main, harmful, useful = optimizer.report.weights * optimizer.report.norms
    assert harmful < main / 20
    assert useful > main / 4


def test_a_priority_of_zero_switches_a_task_off_and_on(rule):
    (model, optimizer), data = start(rule, torch.optim.SGD, every=50, priority={"b": 0}), batches(9)
    expected, without = start(rule, torch.optim.SGD, every=50)
    for x in data[:5]:
        without.zero_grad()
        without.combine(
            {task: loss for task, loss in expected.losses(x).items() if task != "b"}
        ).backward()
        without.step()
    check_parameters(train(model, optimizer, data[:5]), expected)
    optimizer.priority = {"a": 0}
    train(model, optimizer, data[5:6])
    assert (optimizer.report.weights > 0).tolist() == [False, True, True]
    assert not model.heads.a.weight.grad.any()
    assert optimizer.report.age == (5 if rule == "balanced" else 0)


@pytest.mark.parametrize("goal", ["priority", "limits"])
def test_a_change_acts_from_the_next_step_and_survives_a_checkpoint(rule, goal):
    (model, optimizer), data = start(rule, every=50), batches(12)
    train(model, optimizer, data[:5])
    twin = copy.deepcopy((model, optimizer))
    setattr(optimizer, goal, {"c": 8 if goal == "priority" else 1e-3})
    for each in ((model, optimizer), twin):
        train(*each, data[5:6])
    changed, unchanged = (o.report.weights[2] / o.report.weights[1] for o in (optimizer, twin[1]))
    assert changed > 1.2 * unchanged
    assert optimizer.report.age == (5 if rule == "balanced" else 0)

    resumed, second = start(rule, every=50)
    resumed.load_state_dict(model.state_dict())
    second.load_state_dict(saved_and_loaded(optimizer.state_dict()))
    assert getattr(second, goal) == getattr(optimizer, goal)
    check_parameters(train(resumed, second, data[6:]), train(model, optimizer, data[6:]), 0)


def test_where_tasks_take_turns_priority_acts_and_no_agreement_is_claimed(rule):
    def weights(priority):
        (model, optimizer), found = start(rule, rate=0.0, priority=priority), {}
        for step, x in enumerate(batches(30)):
            task = "ab"[step % 2]
            optimizer.zero_grad()
            optimizer.combine({task: model.losses(x)[task]}).backward()
            optimizer.step()
            found[task] = model.trunk[0].weight.grad.norm()
        assert math.isnan(optimizer.report.stationarity)
        assert math.isnan(optimizer.report.worst_cosine)
        return found["a"] / found["b"]

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        close(weights({"a": 10}), 10 * weights(None))


def test_goals_wait_for_tasks_that_take_turns_but_not_for_ever(rule):
    def take_turns(**goals):
        model, optimizer = start(rule, **goals)
        for step, x in enumerate(batches(25)):
            task = "abc"[step % 3]
            optimizer.zero_grad()
            optimizer.combine({task: model.losses(x)[task]}).backward()
            optimizer.step()
        return model

    model = take_turns(priority={"a": 0}, limits={"c": 1e-3})
    moved = [not torch.equal(model.heads[task].bias, Net().heads[task].bias) for task in "abc"]
    assert moved == [False, True, True]
    with pytest.raises(ValueError, match="spelling"):
        take_turns(fixed=["d"])


@pytest.mark.parametrize(
    ("goals", "message"),
    [
        ({"limits": {"d": 1}}, r"limits names \['d'\], but the losses are \['a', 'b', 'c'\]"),
        ({"fixed": "cc"}, r"fixed names \['cc'\]"),
        ({"primary": "A"}, r"primary names \['A'\]"),
        ({"limits": {"a": 1}, "fixed": ["a"]}, "both limits and fixed"),
        ({"primary": "a", "priority": {"a": 0}}, "both primary and priority"),
        ({"limits": {"a": 1}, "fixed": ["b"], "priority": {"c": 0}}, "No task is left"),
        ({"limits": {"a": math.nan}}, "finite number"),
    ],
)
def test_bad_goals(rule, goals, message):
    with pytest.raises(ValueError, match=message):
        train(*start(rule, **goals), batches(1))


def test_a_bad_assignment_changes_nothing(rule):
    (model, optimizer), data = start(rule, fixed=["c"]), batches(6)
    train(model, optimizer, data[:3])
    for limits in ({"typo": 1}, {"c": 1}, {"a": 1, "b": 1}):
        with pytest.raises(ValueError, match=r"spelling|both|No task"):
            optimizer.limits = limits
    check_parameters(train(model, optimizer, data[3:]), train(*start(rule, fixed=["c"]), data), 0)


@pytest.mark.parametrize(
    "goals", [{"limits": {"b": 1.0}, "fixed": ["c"]}, {"primary": "a"}], ids=str
)
def test_accumulation_gives_the_large_batch(rule, goals):
    (model, optimizer), data = start(rule, torch.optim.SGD, 0.002, **goals), batches(14, 32)
    for whole in data:
        optimizer.zero_grad()
        for x in whole.chunk(2):
            (optimizer.combine(model.losses(x)) / 2).backward()
        optimizer.step()
    check_parameters(model, train(*start(rule, torch.optim.SGD, 0.002, **goals), data), 1e-4)
