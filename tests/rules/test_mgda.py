"""Methods, scalings, rescalings and the report, through the optimizer."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torchjd import aggregation

from tests.reference import (
    Net,
    batches,
    check_gradients,
    check_parameters,
    close,
    convex_weights,
    expected_gradients,
    mgda,
    train,
)
from torch_mgda import MGDAOptimizer, orthogonalize
from torch_mgda.descent.normalize import SCALINGS
from torch_mgda.rules.papers.mgda import RESCALINGS

pytestmark = pytest.mark.usefixtures("device")


def update(rows, offsets=0.0, **options):
    """The update and the report for linear losses with these gradients."""
    x = torch.zeros(rows.shape[1], dtype=rows.dtype, requires_grad=True)
    optimizer = MGDAOptimizer(torch.optim.SGD([x]), **options)
    optimizer.combine(rows @ x + offsets).backward()
    return x.grad, optimizer.report


def test_rescalings():
    rows = torch.randn(4, 9, dtype=torch.float64) * torch.tensor([1, 10, 1000, 1e5])[:, None]
    norms = rows.norm(dim=1)
    w = convex_weights(rows / norms[:, None]) @ (rows / norms[:, None])
    close(update(rows, rescale="none")[0], w, 1e-9)
    close(update(rows, rescale="sum")[0], w / w.norm() * rows.sum(0).norm(), 1e-9)
    close(update(rows)[0], 4 * w * (norms[1] * norms[2]).sqrt(), 1e-9)
    close(update(rows, rescale="geometric")[0], 4 * w * norms.prod() ** 0.25, 1e-9)
    close(update(rows, normalize="none", rescale="none")[0], convex_weights(rows) @ rows, 1e-9)
    close(update(rows, method="sum")[0], rows.sum(0), 1e-15)


@pytest.mark.parametrize("method", ["min_norm", "mgda2", "mgda3"])
@pytest.mark.parametrize("normalize", SCALINGS)
@pytest.mark.parametrize("rescale", ["median", "geometric"])
def test_copies_of_one_loss_train_as_their_sum(method, normalize, rescale):
    rows = torch.randn(1, 5).expand(3, 5)
    gradient, report = update(rows, 2.0, method=method, normalize=normalize, rescale=rescale)
    close(gradient, rows.sum(0))
    assert report.fallback == (method == "mgda2") == ("fallback" in str(report))


@pytest.mark.parametrize("normalize", ["l2", "tempered"])
@settings(max_examples=10)
@given(st.lists(st.floats(1e-3, 1e3), min_size=3, max_size=3))
def test_under_adam_the_geometric_mean_ignores_the_scales_of_the_losses(normalize, factors):
    def trained(factors):
        model = Net().double()
        adam = torch.optim.Adam(model.parameters(), 0.05, eps=1e-30)
        optimizer = MGDAOptimizer(adam, normalize=normalize, rescale="geometric")
        for x in batches(5):
            optimizer.zero_grad()
            losses = model.losses(x.double()).values()
            optimizer.combine([factor * loss for factor, loss in zip(factors, losses)]).backward()
            optimizer.step()
        return model

    check_parameters(trained(factors), trained([1, 1, 1]), 1e-4)


def test_one_task_trains_bit_for_bit_as_without_us():
    ours, theirs = Net(), Net()
    wrapped, bare = mgda(ours), torch.optim.SGD(theirs.parameters(), lr=0.1)
    for x in batches(3):
        wrapped.combine([ours.losses(x)["b"]]).backward()
        theirs.losses(x)["b"].backward()
        for optimizer in (wrapped, bare):
            optimizer.step()
            optimizer.zero_grad()
    check_parameters(ours, theirs, 0)
    assert (wrapped.report.weights.tolist(), wrapped.report.stationarity) == ([1], pytest.approx(1))


@pytest.mark.parametrize("rescale", RESCALINGS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_the_update_is_zero_at_a_stationary_point(rescale, dtype):
    row = torch.randn(100).to(dtype)
    gradient, report = update(torch.stack([row, -3.3 * row]), rescale=rescale)
    assert not gradient.any()
    assert report.stationarity == report.min_norm == 0


def test_gradients_fifty_orders_of_magnitude_apart():
    gradient, _ = update(torch.tensor([1e-25, 1e25, 1e25]).diag())
    close(gradient, [1e25] * 3)


def test_the_report():
    rows = torch.randn(3, 7, dtype=torch.float64) * torch.tensor([1, 5, 50])[:, None]
    gradient, report = update(rows)
    units = rows / rows.norm(dim=1, keepdim=True)
    assert report.tasks == ("0", "1", "2")
    close(report.weights.to(rows) @ rows, gradient)
    close(report.gram, rows @ rows.T)
    close(report.norms, rows.norm(dim=1))
    close(report.cosines, units @ units.T)
    close(report.worst_cosine, (units @ units.T).min())
    close(report.derivatives, rows @ gradient)
    close(report.update_norm, gradient.norm())
    close(report.shares, convex_weights(units))
    close(report.min_norm, (convex_weights(rows) @ rows).norm())
    close(report.stationarity, (convex_weights(units) @ units).norm())
    assert [line.split()[0] for line in str(report).splitlines()] == [
        "task",
        *"012",
        "stationarity",
    ]


def test_a_zero_loss_is_left_out_and_a_negative_one_is_named():
    rows = torch.eye(2)
    close(update(rows, torch.tensor([0.0, 2.0]), normalize="loss")[0], [0, 1])
    model = Net()
    losses = model.losses(batches(1)[0])
    with pytest.raises(ValueError, match="task 'b', whose loss is -"):
        mgda(model, normalize="loss+").combine(losses | {"b": -losses["b"]}).backward()
    assert all(param.grad is None for param in model.parameters())


def test_scales_by_name_follow_the_tasks():
    model, (x,) = Net(), batches(1)
    losses = {name: model.losses(x)[name] for name in "ca"}
    scales = torch.tensor([0.5, 4], dtype=torch.float64)
    expected = expected_gradients(
        losses,
        model.parameters(),
        weigh=lambda rows: convex_weights(rows / scales[:, None]) / scales,
    )
    mgda(model, normalize={"a": 4, "b": 1, "c": 0.5}, rescale="none").combine(losses).backward()
    check_gradients(expected)


def test_decrease_uses_the_last_step():
    model, (x,) = Net(), batches(1)
    optimizer = mgda(model, normalize="decrease", rescale="none", delta=1e-3)
    before = torch.stack(list(model.losses(x).values())).detach().double()
    losses = train(model, optimizer, [x]).losses(x)
    decrease = (before - torch.stack(list(losses.values())).detach()).clamp(min=1e-3)
    assert (decrease > 1e-3).sum() >= 2

    def weigh(rows):
        scales = rows.norm(dim=1) ** 2 / decrease
        return convex_weights(rows / scales[:, None]) / scales

    expected = expected_gradients(losses, model.parameters(), weigh=weigh)
    optimizer.zero_grad()
    optimizer.combine(losses).backward()
    check_gradients(expected)


@pytest.mark.parametrize("name", ["UPGrad", "CAGrad", "PCGrad", "IMTLG", "AlignedMTL"])
def test_torchjd_weightings_give_torchjd_directions(name):
    arguments = [0.4] if name == "CAGrad" else []
    rows = torch.randn(4, 30, dtype=torch.float64) * torch.tensor([1, 2, 3, 9])[:, None]
    torch.manual_seed(1)
    expected = getattr(aggregation, name)(*arguments)(rows)
    torch.manual_seed(1)
    method = getattr(aggregation, f"{name}Weighting")(*arguments)
    close(update(rows, method=method, normalize="none", rescale="none")[0], expected)


def test_mgda3_reports_its_basis():
    rows = torch.tensor([[0.0, 0], [1, 1], [1, -1], [5, 0]]).double()
    x = torch.nn.Parameter(torch.zeros(2).double())
    optimizer = MGDAOptimizer(torch.optim.SGD([x]), method="mgda3", normalize="none")
    optimizer.combine(dict(zip("zabc", rows @ x))).backward()
    basis = orthogonalize(rows[1:])
    assert optimizer.report.basis == tuple("abc"[n] for n in basis.order[: basis.rank])
    assert optimizer.report.basis_size == 2
