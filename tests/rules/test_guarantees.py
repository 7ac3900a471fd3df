"""The guarantees of `balanced` and of limits that the manual states, as properties."""

import math
import statistics
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.reference import close
from torch_mgda import MGDAOptimizer

INNER = st.sampled_from([torch.optim.Adam, torch.optim.SGD])
VALUES = st.sampled_from([0.0, 1e-9, -1e-9, 1.0, -5.0, 1e4])


class Scripted:
    """Losses with any value and gradient norm that a test asks for. Each has a head."""

    def __init__(self, inner, **options):
        self.trunk, self.heads = (
            nn.Parameter(torch.zeros(3).double()),
            nn.ParameterList(torch.zeros(1).double() for _ in "ab"),
        )
        params = [self.trunk, *self.heads]
        self.optimizer = MGDAOptimizer.balanced(inner(params, lr=0.0), **options)

    def losses(self, norms, values):
        parts = zip("ab", norms, values, self.trunk, self.heads)
        return {
            t: v + g * (0.6 * own + 0.8 * self.trunk[2] + head[0]) for t, g, v, own, head in parts
        }

    def step(self, norms, values=(1.0, 1.0)):
        """The weights that were really applied, as the heads' gradients show them."""
        self.optimizer.zero_grad()
        self.optimizer.combine(self.losses(norms, values)).backward()
        self.optimizer.step()
        applied = [float(head.grad) / norm for head, norm in zip(self.heads, norms)]
        close(self.optimizer.report.weights, applied)
        return applied


@settings(max_examples=15)
@given(INNER, st.lists(st.tuples(st.floats(1, 15), VALUES, VALUES), min_size=20, max_size=40))
def test_gradients_in_scale_give_the_plain_sum_whatever_the_values(inner, script):
    run = Scripted(inner)
    assert all(run.step((norm, 1), values) == [1, 1] for norm, *values in script)


@settings(max_examples=15)
@given(INNER, st.integers(0, 40), st.sampled_from([1e-6, 1e6]), st.sampled_from([1, 1e-3]))
def test_one_bad_batch_leaves_no_lasting_trace(inner, when, factor, unit):
    def last(factor):
        run = Scripted(inner)
        for step in range(110):
            odd = factor if step == when else 1
            weights = run.step((1, odd * unit), (1, odd * unit))
        return weights

    assert last(factor) == pytest.approx(last(1), rel=0.2)


@settings(max_examples=15)
@given(INNER, st.integers(3, 60), st.floats(1, 1e9), st.sampled_from([1, 1e-3]))
def test_a_guard_takes_back_only_what_a_repair_has_added(inner, when, jump, unit):
    run = Scripted(inner)
    for _ in range(when):
        run.step((1, unit), (1, unit))
    first, second = run.step((1, jump * unit), (1, jump * unit))
    assert first == 1
    assert second >= 1 - 1e-9
    assert second * unit * jump < 30 or second == pytest.approx(1)


@settings(max_examples=10)
@given(INNER, st.lists(st.sampled_from([0.0, 1e-9, -1e-3]), min_size=70, max_size=70))
def test_a_value_near_zero_does_not_switch_a_repair_off(inner, values):
    run, steady = Scripted(inner), Scripted(inner)
    for value in values:
        assert run.step((1, 1e-3), (1, value)) == steady.step((1, 1e-3), (1e4, 1e-3))
    assert run.step((1, 1e-3), (1, 0))[1] > 200


@settings(max_examples=10)
@given(INNER, st.lists(st.floats(-8, 0), min_size=30, max_size=60))
def test_a_weight_rises_gradually_and_only_after_several_measurements(inner, logs):
    run = Scripted(inner)
    weights = [run.step((1, 10**log), (0, 0))[1] for log in logs]
    assert weights[:5] == [1] * 5
    assert all(weight <= 1.17**steps for steps, weight in enumerate(weights[4:]))


@pytest.mark.parametrize("inner", [torch.optim.Adam, torch.optim.SGD])
@pytest.mark.parametrize("norms", [(1e4, 1), (1, 1e-4)], ids=["huge", "small"])
def test_a_repair_is_announced_once_and_ends_with_its_cause(inner, norms):
    run = Scripted(inner, every=2)
    with pytest.warns(
        UserWarning, match=r"'a' is about 10,000 times.*fixed=\['b'\].*within=1"
    ) as said:
        repaired = [run.step(norms) for _ in range(80)][-1]
    assert (len(said), repaired[1] > 1000 * repaired[0]) == (1, True)
    ended = [run.step((1, 1)) for _ in range(100)][-1]
    assert ended == [1, 1]
    assert [run.step((8, 1)) for _ in range(20)][-1] == [1, 1]  # the old peaks are forgotten


@pytest.mark.filterwarnings("ignore:The gradient of")
@pytest.mark.parametrize("inner", [torch.optim.Adam, torch.optim.SGD])
def test_a_lowering_ends_although_it_has_made_its_task_lag_behind(inner):
    run = Scripted(inner, every=2)
    for _ in range(40):
        run.step((1000, 1))
    assert [run.step((0.1, 0.01)) for _ in range(100)][-1][0] >= 1


@settings(max_examples=10)
@given(INNER, st.floats(1.5, 15), st.floats(100, 1e4))
def test_a_tiny_loss_leaves_the_ratio_of_those_in_scale_as_it_is(inner, near, far):
    trunk, *heads = (nn.Parameter(torch.zeros(())) for _ in range(4))
    optimizer = MGDAOptimizer.balanced(inner([trunk, *heads], lr=0.0))
    for _ in range(40):
        optimizer.zero_grad()
        optimizer.combine([(trunk + h) / n for h, n in zip(heads, (1, near, far))]).backward()
        optimizer.step()
    largest, in_scale, tiny = optimizer.report.weights.tolist()
    assert in_scale == pytest.approx(largest)
    assert tiny > 5 * largest


def test_within_1_says_what_the_default_would_do():
    run = Scripted(torch.optim.Adam, within=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert all(run.step((1000, 1)) == [1, 1] for _ in range(10))
    assert 'within="auto" would raise b, relative to a, by 1,000' in run.optimizer.summary().advice


def limited(constant=0.0, parts=1, divisor=1, scale=1.0, absent=None, steps=350, **options):
    """`main` pulls x to 1. Returns the mean of x^2, whose limit is 0.25, over the last steps."""
    torch.manual_seed(0)
    x, seen = nn.Parameter(torch.zeros(10)), []
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam([x], 0.01), limits={"d": 0.25}, **options)
    scaler = torch.amp.GradScaler("cpu", scale, enabled=scale != 1)
    for _ in range(steps):
        optimizer.zero_grad()
        for part in range(parts):
            losses = {"main": constant + (x - 1 - 0.1 * torch.randn(10)).square().mean()}
            if absent is None or part == parts - 1:
                losses["d"] = x.square().mean()
            elif absent != "left out":
                losses["d"] = {"zero": 0.0, "NaN": x[:0].mean()}[absent]
            scaler.scale(optimizer.combine(losses) / divisor).backward()
        scaler.step(optimizer)
        scaler.update()
        seen.append(x.square().mean().item())
        assert (
            math.isclose(optimizer.report.losses[-1], seen[-2:][0], rel_tol=0.01) or len(seen) == 1
        )
    return statistics.fmean(seen[-50:])


@pytest.mark.parametrize("constant", [1.0, 1e4])
def test_a_constant_in_another_loss_does_not_move_a_limit(constant):
    assert limited(constant, steps=120) == limited(steps=120)


@pytest.mark.filterwarnings("ignore:With sketch")
@pytest.mark.parametrize(
    "loop",
    [
        {"divisor": 3, "scale": 256.0},
        {"scale": 256.0, "absent": "left out"},
        {"absent": "zero"},
        {"divisor": 3, "absent": "NaN"},
        {"sketch": 64},
    ],
    ids=str,
)
def test_a_limit_is_on_the_mean_over_the_micro_batches_that_had_it(loop):
    assert limited(parts=3, **loop) == pytest.approx(0.25, rel=0.08)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("share", [0.5, 0.1])
def test_a_limit_is_on_the_mean_of_a_loss_that_is_zero_in_most_batches(share):
    x, seen = nn.Parameter(torch.zeros(10)), []
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam([x], 0.01), limits={"d": 0.25})
    for is_costly in torch.rand(1800) < share:
        main = (x - 1 - 0.1 * torch.randn(10)).square().mean()
        optimizer.zero_grad()
        optimizer.combine({"main": main, "d": is_costly / share * x.square().mean()}).backward()
        optimizer.step()
        seen.append(x.square().mean().item())
    assert statistics.fmean(seen[-1000:]) == pytest.approx(0.25, rel=0.35)  # 1 without the limit


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_a_limit_is_met_after_the_other_task_has_been_solved(unit):
    x = nn.Parameter(torch.ones(2))
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD([x], 0.1), limits={"d": 1e-3 * unit})
    for _ in range(500):
        optimizer.zero_grad()
        optimizer.combine({"main": x[0] ** 2, "d": unit * x[1] ** 2}).backward()
        optimizer.step()
    assert x[1] ** 2 < 1.05e-3


@settings(max_examples=8)
@given(st.floats(0.05, 0.9), st.sampled_from([0.0, -1.0, 1e-6]), st.sampled_from([1e-3, 1.0]))
def test_a_limit_that_is_zero_or_out_of_reach_never_makes_sgd_diverge(rate, limit, unit):
    x = nn.Parameter(torch.zeros(4))
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD([x], rate), limits={"d": limit * unit})
    for _ in range(250):
        optimizer.zero_grad()
        main = (x - 1 - 0.1 * torch.randn(4)).square().mean()
        optimizer.combine({"main": main, "d": unit * x.square().mean()}).backward()
        optimizer.step()
        assert x.abs().max() < 3
    assert x.square().mean() < 0.5  # without the limit it goes to 1
