"""The signal and the conflicts, on linear problems whose answers are known."""

import math
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.reference import Net, batches, close, convex_weights, flatten, per_task
from torch_mgda import measure_conflicts, measure_stationarity
from torch_mgda.descent.denoised import Products

SIZE = 50


def noisy(means, count=32, noise=1.0):
    """Each batch's gradients: these means, plus noise of about this norm."""
    return means + noise * torch.randn(count, *means.shape).double() / means.shape[1] ** 0.5


def measured(function, gradients, **options):
    model = nn.Linear(gradients.shape[2], 1, bias=False).double()
    return function(model, lambda rows: model(rows)[:, 0], gradients, **options)


def products(gradients):
    """As the passes give them; see the first test. It is far quicker for many trials."""
    crossed = gradients @ (gradients.sum(0) - gradients).mT
    counts = torch.ones(len(gradients)).double()
    return Products(crossed, counts, gradients.square().sum((0, 2)), 0 * crossed[0])


def directions(count):
    return torch.linalg.qr(torch.randn(SIZE, count).double())[0].T


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.integers(8, 32))
def test_it_is_the_formula_on_plain_gradients(seed, count):
    model, data = Net(seed).double(), [x.double() for x in batches(count)]
    trunk = list(model.trunk.parameters())
    rows = [[flatten(g, trunk) for g in per_task(model.losses(x), trunk)] for x in data]
    gradients = torch.stack([torch.stack(row) for row in rows])
    pairs = [a @ b.T for i, a in enumerate(gradients) for b in gradients[:i]]
    gram = torch.stack(pairs).mean(0)
    gram = (gram + gram.T) / 2
    scales = gradients.square().sum(2).mean(0).sqrt()
    values, vectors = torch.linalg.eigh(gram / scales.outer(scales))
    weights = convex_weights(vectors * values.clamp(min=0).sqrt()) / scales

    found = measure_conflicts(model, model.losses, data)
    assert found.report.signal == pytest.approx(float(weights @ gram @ weights), abs=1e-6)
    close(found.report.signal_error, products(gradients).signal().error)
    norms = gram.diagonal().sqrt()
    close(found.cosines, (gram / norms.outer(norms)).clamp(-1, 1))
    assert list(found.by_layer) == ["trunk.0", "trunk.2"]
    first_layer = sum(param.numel() for param in trunk[:2])
    close(found.by_layer["trunk.0"].cosines, products(gradients[..., :first_layer]).cosines()[0])


@pytest.mark.parametrize(
    ("mixture", "is_stationary"),
    [
        ([[1, 0], [-1, 0]], True),
        ([[1, 0], [-1, 1], [-1, -1]], True),
        ([[0, 0], [0, 0]], True),
        ([[0.5, 0], [0, 0.5]], False),
        ([[1, 0.4], [-1, 0.4]], False),
    ],
)
def test_the_signal_passes_two_errors_only_off_the_front(mixture, is_stationary):
    means = torch.tensor(mixture).double() @ directions(2)
    signals = [products(noisy(means)).signal() for _ in range(200)]
    share = sum(value > 2 * error for value, error in signals) / len(signals)
    assert share <= 0.1 if is_stationary else share >= 0.9


@pytest.mark.parametrize("count", [8, 32])
def test_cosines_have_no_bias_and_their_errors_cover_the_truth(count):
    means = torch.tensor([[1, 0], [-0.6, 0.8]]).double() @ directions(2)
    trials = [products(noisy(means, count, noise=1.5)).cosines() for _ in range(400)]
    cosines, errors = (torch.stack([trial[n][0, 1] for trial in trials]) for n in range(2))
    assert cosines.nanmean() == pytest.approx(-0.6, abs=0.03)  # one batch gives about -0.2
    assert 0.62 < ((cosines + 0.6).abs() < errors).double().mean() < 0.85
    assert ((cosines + 0.6).abs() < 2 * errors).double().mean() > 0.92


def test_a_sketch_keeps_to_its_memory_and_counts_in_the_errors():
    means = torch.randn(12, 20_000).double()
    means /= means.norm(dim=1, keepdim=True)
    found = measured(measure_conflicts, noisy(means, 8, noise=0.1), memory=2**20)
    misses = ((found.cosines - means @ means.T) / found.errors)[~torch.eye(12, dtype=torch.bool)]
    assert found.report.approximate
    assert 0.7 < misses.square().mean().sqrt() < 1.3
    assert len(found.groups) == 1


def test_more_batches_than_blocks_all_count():
    means = 0.5 * directions(2)
    few, many = (measured(measure_stationarity, noisy(means, count)) for count in (32, 250))
    assert many.batches == 250
    assert many.signal_error < few.signal_error / 2
    assert many.signal == pytest.approx(0.125 / 1.25, abs=3 * many.signal_error)


def test_planted_groups_are_recovered_and_shown():
    axes = directions(8)
    signs = torch.tensor([1, -1, 1, -1, -1, 1])[:, None]
    found = measured(measure_conflicts, noisy(signs * axes[0] + 0.7 * axes[1:7]))
    assert found.groups == [["0", "2", "5"], ["1", "3", "4"]]
    assert str(found).startswith("9 of the 15 pair(s)")
    heat_map = found.plot().axes[0]
    assert [label.get_text() for label in heat_map.get_yticklabels()] == [*"025134"]
    assert pickle.loads(pickle.dumps(found)).groups == found.groups


@pytest.mark.parametrize("count", [8, 32])
def test_independent_tasks_stay_together(count):
    splits = [products(noisy(directions(20), count, 2)).clearly_negative() for _ in range(40)]
    assert sum(split.any() for split in splits) <= 1


def test_too_few_batches_give_nan_and_say_why():
    found = measured(measure_conflicts, noisy(directions(2), count=3))
    with pytest.warns(UserWarning, match="too few"):
        assert math.isnan(found.report.signal)
    assert found.cosines.isnan().all()
    assert "too few" in str(found.report)
    assert "Too few" in str(found)


def test_hundreds_of_tasks_in_one_output_layer():
    model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 200))
    found = measure_conflicts(model, lambda x: model(x).square().mean(0), torch.randn(4, 16, 4))
    assert (found.report.shared, list(found.by_layer)) == ((0, 1), ["0"])
    assert math.isfinite(found.report.signal)


def test_with_features_only_the_trunks_last_layer_is_run():
    model, passes = Net(), []
    model.trunk[0].weight.register_hook(passes.append)
    report = measure_stationarity(model, model.losses, batches(8), features=True)
    layer = model.trunk[2].parameters()
    expected = measure_stationarity(model, model.losses, batches(8), shared_params=layer)
    assert (report.mode, report.shared, passes) == ("features", (2, 3), [])
    assert report.signal == expected.signal


def test_a_missing_task_and_a_nan_are_not_passed_off_as_numbers():
    model = Net()
    constant = measure_conflicts(model, lambda x: model.losses(x) | {"d": 0.0}, batches(8))
    assert constant.cosines[3].isnan().all()
    assert math.isfinite(constant.report.signal)
    broken = measure_conflicts(model, model.losses, [*batches(8), math.nan * batches(1)[0]])
    assert math.isnan(broken.report.signal)
    assert "not finite" in str(broken)
