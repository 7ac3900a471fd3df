"""`MGDAOptimizer.balanced`."""

import math
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.reference import Net, batches, check_parameters, close, losses_of, per_task, train
from tests.rules import dense
from tests.rules.test_auto import OPTIMIZERS, fit
from tests.test_optimizer import saved_and_loaded
from torch_mgda import MGDAOptimizer

pytestmark = pytest.mark.usefixtures("device")

MODES = {"exact": {}, "batched": {"batched": True}, "sketch": {"sketch": 2**16}, "features": {}}
EVEN = (1, 0.1, 10)
"""Under these factors, the three losses of `Net` are in scale."""


def start(name="Adam", rate=0.01, seed=0, **options):
    model = Net(seed)
    return model, MGDAOptimizer.balanced(OPTIMIZERS[name](model.parameters(), rate), **options)


def scaled(model, factors):
    return lambda x, _: {t: f * loss for (t, loss), f in zip(model.losses(x).items(), factors)}


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("headless", ["", "b", "c"])
@pytest.mark.parametrize("scales", [EVEN, (1, 1, 1), (1, 1000, 1), (1, 0.1, 0.01)])
def test_it_is_its_reference(name, headless, scales):
    rate = 0.02 if name == "Adam" else 1e-5 if max(scales) > 10 else 1e-3

    def build(params):
        return MGDAOptimizer.balanced(OPTIMIZERS[name](params, rate))

    dense.follow(dense.Balanced(None if name == "Adam" else rate), build, 60, scales, headless)


def test_with_room_enough_a_numeric_within_ends_at_the_weights_of_mgda():
    rows = torch.tensor([[3.0, 0, 0], [-1.5, 0.6, 0], [0, 0.1, 0.2]]).double()
    x = nn.Parameter(torch.zeros(3).double())
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD([x], 0.0), within=1e4)
    (*_, report) = fit(nn.ParameterList([x]), optimizer, lambda *_: rows @ x, 30)
    expected = dense.aimed_at_sum(rows, torch.ones(3).double())
    close(report.weights / report.weights.sum(), expected / expected.sum())


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("mode", MODES)
def test_within_1_is_the_plain_sum_to_the_bit(name, mode):
    (model, optimizer), expected = start(name, within=1, **MODES[mode]), Net()
    bare = OPTIMIZERS[name](expected.parameters(), 0.01)
    for whole in batches(20):
        for x in whole.chunk(2):
            outputs, features = model(x)
            at = features if mode == "features" else None
            (optimizer.combine(losses_of(outputs, x), features=at) / 2).backward()
            (sum(expected.losses(x).values()) / 2).backward()
        for each in (optimizer, bare):
            each.step()
            each.zero_grad()
    check_parameters(model, expected, 0)
    assert optimizer.report.weights.tolist() == [1, 1, 1]
    assert optimizer.report.norms.all()


LOSSES = st.sampled_from([0.0, 1e-12, -1e-9, 1e-3, 1.0, -5.0, 1e4, 1e9])


@settings(max_examples=15)
@given(st.floats(1, 50), st.lists(st.tuples(LOSSES, LOSSES, LOSSES), min_size=12, max_size=25))
def test_no_two_weights_differ_by_more_than_within(within, factors):
    model, optimizer = start(within=within)
    for report in fit(model, optimizer, lambda x, n: scaled(model, factors[n])(x, n), len(factors)):
        assert 0 < report.weights.max() <= (1 + 1e-12) * within * report.weights.min()


def test_an_unknown_optimizer_is_treated_with_the_care_that_sgd_needs():
    class Mine(torch.optim.Optimizer):
        def __init__(self, params, lr):
            super().__init__(params, {"lr": lr, "betas": (0.9, 0.99)})

        def step(self):
            pass

    def weights(kind):
        model = Net()
        optimizer = MGDAOptimizer.balanced(kind(model.parameters(), 0.0))
        return fit(model, optimizer, scaled(model, (1, 0.1, 0.01)), 60)[-1].weights

    assert torch.equal(weights(Mine), weights(torch.optim.SGD))
    assert weights(Mine).max() < weights(torch.optim.Adam).max() / 2


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("factor", [1e-3, 1e3, 1e6])
def test_a_loss_far_out_of_scale_is_repaired(name, factor):
    def trained(factor):
        model, optimizer = start(name, 0.02)
        fit(model, optimizer, scaled(model, (1, 0.1 * factor, 10)), 200)
        return torch.stack(list(model.losses(batches(1, 512)[0]).values()))

    assert (trained(factor) < 2.5 * trained(1)).all()


@pytest.mark.parametrize("term", ["activity", "weight decay", "drift", "drift with a head"])
def test_a_small_regulariser_is_not_blown_up(term):
    (model, optimizer), before = start(), Net()

    def losses_of(x, _):
        (outputs, features), (old, old_features) = model(x), before(x)
        penalty = {
            "activity": lambda: features.square().mean(),
            "weight decay": lambda: sum(p.square().sum() for p in model.parameters()),
            "drift": lambda: (features - old_features.detach()).square().mean(),
            "drift with a head": lambda: (outputs["b"] - old["b"].detach()).square().mean(),
        }
        return {"a": model.losses(x)["a"], "term": 1e-4 * penalty[term]()}

    for report in fit(model, optimizer, losses_of, 60):
        assert report.weights[1] <= 1.501 * report.weights[0]


def test_a_head_that_starts_near_zero_is_no_sign_of_small_units():
    model, optimizer = start()
    model.heads.b.weight.data *= 1e-4
    for report in fit(model, optimizer, scaled(model, EVEN), 20):
        assert report.weights.max() <= 1.501 * report.weights.min()


def test_no_weight_grows_without_bound_as_a_loss_falls():
    model, optimizer = start(rate=0.0)
    reports = fit(model, optimizer, lambda x, n: scaled(model, (1, 0.1, 10 * 0.8**n))(x, n), 300)
    assert max(report.weights.max() for report in reports) < 2


@pytest.mark.parametrize(
    "kind", ["negative", "constant", "zero at times", "missing", "nan", "rounding"]
)
def test_awkward_losses_train(kind):
    model, optimizer = start(rate=0.03)

    def losses_of(x, step):
        losses, absent = scaled(model, EVEN)(x, step), step % 3 != 1
        if kind == "missing" and absent:
            del losses["c"]
        elif absent and kind in ("zero at times", "nan", "rounding"):
            losses["c"] = 0 * losses["c"] + {"nan": math.nan, "rounding": -1e-9}.get(kind, 0)
        elif kind in ("negative", "constant"):
            losses["c"] = losses["c"] + (10 if kind == "constant" else -0.3)
        return losses

    (x,) = batches(1, 256)
    before = model.losses(x)
    fit(model, optimizer, losses_of, 150)
    assert all(loss < before[task] / 4 for task, loss in model.losses(x).items())


def test_the_budget_is_fixed_whatever_the_losses_do():
    def measured(factors_at):
        model, optimizer = start()
        reports = fit(model, optimizer, lambda x, n: scaled(model, factors_at(n))(x, n), 200)
        return [step for step, report in enumerate(reports) if report.age == 0]

    steady = measured(lambda _: EVEN)
    assert len(steady) <= 24
    assert measured(lambda _: (8 * torch.randn(3)).exp()) == steady


def test_new_tasks_cannot_break_the_budget():
    x = nn.Parameter(torch.ones(3))
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD([x], 0.001))
    for step in range(200):
        optimizer.zero_grad()
        optimizer.combine({"always": x @ x, step // 2: (x - step).square().mean()}).backward()
        assert optimizer.report.weights.all()
        optimizer.step()
    assert optimizer.summary().measured < 0.12


@pytest.mark.parametrize("mode", MODES)
def test_every_step_is_an_ordinary_weighted_sum(mode):
    model, optimizer = start(every=3, **MODES[mode])
    for step, x in enumerate(batches(5)):
        outputs, features = model(x)
        losses = losses_of(outputs, x)
        optimizer.zero_grad()
        total = optimizer.combine(losses, features=features if mode == "features" else None)
        total.backward(retain_graph=True)
        # A held step's result hangs on the losses alone, and a measuring one's on the parameters.
        is_plain = [node.name() for node, _ in total.grad_fn.next_functions] == ["StackBackward0"]
        assert (is_plain, optimizer.report.age) == (step % 3 > 0, step % 3)
        weighted = optimizer.report.weights.to(x) @ torch.stack(list(losses.values()))
        for param, expected in zip(
            model.parameters(), per_task([weighted], [*model.parameters()])[0]
        ):
            close(param.grad, expected)
        optimizer.step()


@pytest.mark.parametrize("scaled_by", [1.0, 1024.0])
def test_accumulation_and_a_scaler_give_the_large_batch(scaled_by, device):
    (model, optimizer), data = start("SGD"), batches(20, 32)
    scaler = torch.amp.GradScaler(device.type, scaled_by)
    for whole in data:
        optimizer.zero_grad()
        for x in whole.chunk(4):
            scaler.scale(optimizer.combine(model.losses(x)) / 4).backward()
        scaler.step(optimizer)
        scaler.update()
    check_parameters(model, train(*start("SGD"), data))


@pytest.mark.parametrize("when", [0, 3, 13])
def test_a_nan_step_changes_nothing(when):
    data = batches(20)
    with pytest.warns(RuntimeWarning, match="Skipping"):
        model = train(*start(), [*data[:when], data[0] * math.nan, *data[when:]])
    check_parameters(model, train(*start(), data), 0)


@pytest.mark.parametrize("way", ["state_dict", "pickle"])
def test_resuming_is_exact(way):
    (model, optimizer), (resumed, second), data = start(), start(seed=1), batches(60)
    train(model, optimizer, data[:23])
    assert optimizer.report.age > 0
    if way == "pickle":
        resumed, second = pickle.loads(pickle.dumps((model, optimizer)))
    else:
        resumed.load_state_dict(model.state_dict())
        second.load_state_dict(saved_and_loaded(optimizer.state_dict()))
    check_parameters(train(resumed, second, data[23:]), train(model, optimizer, data[23:]), 0)
    assert second.summary() == optimizer.summary()


def test_a_look_can_be_continued_as_a_repair():
    (model, looking), (_, optimizer) = start(within=1), start()
    fit(model, looking, scaled(model, (1, 1000, 10)), 23)
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(model.parameters()))
    optimizer.load_state_dict(looking.state_dict())
    (report,) = fit(model, optimizer, scaled(model, (1, 1000, 10)), 1)
    assert report.age > 0
    assert report.weights[1] < report.weights[0] / 100


@pytest.mark.parametrize(
    "options", [{"within": w} for w in (0.5, math.inf, "wide", True)] + [{"normalize": "none"}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        start(**options)


def test_a_batch_without_any_gradient_between_measurements():
    model, optimizer = start(every=5)
    train(model, optimizer, batches(1))
    with pytest.warns(UserWarning, match="Every loss is a constant"):
        (report,) = fit(model, optimizer, lambda *_: {"a": 0.0, "b": 0.0}, 1)
    assert (report.age, model.trunk[0].bias.grad) == (1, None)
