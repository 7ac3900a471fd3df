import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from tests.descent.test_basis import small_integers
from tests.reference import Net, batches, close, convex_weights, per_task
from torch_mgda import common_descent, gram, kernels

METHODS = ["min_norm", "mgda2", "mgda3"]

pytestmark = pytest.mark.usefixtures("device")


def check_promise(rows, direction, tol=1e-5):
    assert direction @ direction > 0
    assert (rows @ direction >= (1 - tol) * (direction @ direction)).all()


@given(small_integers, st.sampled_from([1e-200, 1e-20, 1.0, 1e20, 1e200]))
def test_verdict_and_promise_on_integers_full_of_ties(native_and_plain, rows, scale):
    m, n = rows.shape
    cancels = linprog(np.zeros(m), A_eq=np.vstack([rows.T, np.ones(m)]), b_eq=[0] * n + [1]).success
    for method in METHODS:
        descent = common_descent(rows * scale, method=method)
        assert descent.stationary == cancels
        np.testing.assert_allclose(descent.weights @ rows, descent.direction / scale, atol=1e-9)
        if cancels:
            assert not descent.direction.any()
        else:
            check_promise(rows, descent.direction / scale)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("extra", ["none", "copy", "dependent", "opposed"])
def test_float32_network_gradients(method, extra):
    model = Net()
    a, b, c = model.losses(batches(1)[0]).values()
    more = {
        "none": [],
        "copy": [a * 1.0],
        "dependent": [0.3 * a - 0.01 * b],
        "opposed": [-a - 3 * c],
    }
    gradients = per_task([a, b, c, *more[extra]], list(model.trunk.parameters()))
    descent = common_descent(gradients, method=method)
    assert descent.stationary == (extra == "opposed")
    assert [d.shape for d in descent.direction] == [p.shape for p in model.trunk.parameters()]
    if not descent.stationary:
        rows = torch.stack([torch.cat([g.flatten() for g in row]) for row in gradients]).double()
        check_promise(rows, torch.cat([d.flatten() for d in descent.direction]).double(), 1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_large_float32_gradients_that_cancel(method):
    a, b = torch.randn(2, 600_000)
    assert common_descent([[a], [b], [-0.3 * a - 7 * b]], method=method).stationary
    assert not common_descent([[a], [b], [0.3 * a - 7 * b]], method=method).stationary


@pytest.mark.parametrize("method", METHODS)
@given(st.integers(2, 8), st.integers(2, 8), st.integers(0, 1000))
def test_permutation_rotation_and_scale(method, m, n, seed):
    torch.manual_seed(seed)
    rows = torch.randn(m, n, dtype=torch.float64) + 0.5
    rotation = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q
    moved = common_descent(7e5 * rows[torch.randperm(m)] @ rotation, method=method)
    close(moved.direction, 7e5 * common_descent(rows, method=method).direction @ rotation, 1e-7)


@given(st.integers(0, 1000))
def test_a_far_longer_gradient_is_still_descended(seed):
    torch.manual_seed(seed)
    rows = torch.randn(4, 6, dtype=torch.float64) * torch.tensor([1, 1e8, 1e20, 1e30])[:, None]
    check_promise(rows, common_descent(rows).direction, 0.1)


def test_mgda2_is_the_gram_schmidt_process_of_rr7922():
    rows, scales = torch.randn(4, 9, dtype=torch.float64), [1.0, 20.0, 0.5, 3.0]
    basis = []
    for gradient, scale in zip(rows, scales):
        c = [gradient @ u / (u @ u) for u in basis]
        basis.append((gradient - sum(x * u for x, u in zip(c, basis))) / (scale - sum(c)))
    omega = sum(u / (u @ u) for u in basis) / sum(1 / (u @ u) for u in basis)
    descent = common_descent(rows, method="mgda2", normalize=scales)
    assert not descent.fallback
    close(descent.direction, omega, 1e-10)
    close(rows @ descent.direction / rows.new_tensor(scales), [float(omega @ omega)] * 4, 1e-10)


@pytest.mark.parametrize("gap", [0, 1e-7])
def test_mgda2_falls_back_on_dependent_gradients(gap):
    rows = np.array([[1, 0, 0], [0, 1, 0], [2, 2, gap]])
    descent = common_descent(rows, method="mgda2")
    assert descent.fallback
    close(descent.direction, [0.5, 0.5, 0], 1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shift", [0, 2.5])
def test_far_more_gradients_than_dimensions(method, shift, monkeypatch):
    rows = torch.randn(10_000, 10, dtype=torch.float64) + shift
    monkeypatch.delattr(kernels, "gram")
    descent = common_descent(rows, method=method)
    assert descent.stationary == (shift == 0)
    if shift:
        check_promise(rows, descent.direction)


@pytest.mark.parametrize(
    "normalize", ["none", "l2", "loss", "loss+", "newton", "tempered", "decrease", [3, 1, 2]]
)
def test_scalings(normalize):
    rows = torch.randn(3, 6, dtype=torch.float64)
    losses, before = rows.new_tensor([0.5, 4, 2]), rows.new_tensor([1, 3, 2.25])
    norms = rows.norm(dim=1)
    scales = {
        "none": 1 + 0 * norms,
        "l2": norms,
        "loss": losses,
        "loss+": losses * norms,
        "newton": norms**2 / losses,
        "tempered": (norms**3 * norms**2 / losses) ** 0.25,
        "decrease": norms**2 / rows.new_tensor([0.5, 0.1, 0.25]),
    }.get(str(normalize), rows.new_tensor([3, 1, 2]))
    scaled = rows / scales[:, None]
    descent = common_descent(
        rows, normalize=normalize, losses=losses, previous_losses=before, delta=0.1
    )
    close(descent.direction, convex_weights(scaled) @ scaled, 1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["diagonal", "full"])
def test_metric_and_component_scale(method, form):
    rows = torch.randn(3, 5, dtype=torch.float64) * torch.tensor([1e-6, 1, 1e6, 3, 0])
    root = torch.randn(5, 5, dtype=torch.float64)
    full = root @ root.T if form == "full" else root[0].abs().diag()
    metric = full if form == "full" else full.diagonal()
    descent = common_descent(rows, method=method, metric=metric, component_scale=True)
    s = rows.abs().amax(0) + torch.eye(5)[4]
    omega = descent.weights @ rows / s
    close(descent.direction * s, full @ omega, 1e-9)
    assert (rows @ descent.direction).min() == pytest.approx(float(omega @ full @ omega))


def test_forms_of_gradients():
    rows = torch.randn(2, 6)
    expected = common_descent(rows).direction
    assert expected.dtype == torch.float32
    assert isinstance(common_descent(rows.cpu().numpy()).direction, np.ndarray)
    for form in (rows.tolist(), list(rows), rows.clone().requires_grad_(), rows.cpu().numpy()):
        close(common_descent(form).direction, expected)
    pieces = [[row[:4].view(2, 2), None, row[4:]] for row in rows]
    for options in ({}, {"metric": torch.ones(6)}):
        first, gap, last = common_descent(pieces, **options).direction
        assert (gap, first.shape) == (None, (2, 2))
        close(torch.cat([first.flatten(), last]), expected)
    close(gram([[rows[0], None], [rows[0], rows[1]]])[0, 1], rows[0] @ rows[0])


@pytest.mark.parametrize(
    ("gradients", "options", "message"),
    [
        ([], {}, "no gradients"),
        ([1.0, 2.0], {}, "one dimension"),
        ([[1.0], [1.0, 2.0]], {}, "differ in shape"),
        ([[1.0, 0], [np.nan, 0]], {}, r"tasks \[1\] are not finite"),
        (np.float32([[np.inf, 0]]), {}, "not finite"),
        (np.eye(2), {"method": "mgda4"}, "Unknown method"),
        (np.eye(2), {"method": lambda gram: gram}, r"shape \(2, 2\)"),
        (np.eye(2), {"method": lambda gram: gram[0] / 0}, "not finite"),
        (np.eye(2), {"normalize": "l1"}, "Unknown normalize"),
        (np.eye(2), {"normalize": [1, 0]}, "positive"),
        (np.eye(2), {"normalize": [1]}, "1 numbers for 2 tasks"),
        (np.eye(2), {"normalize": "loss"}, "losses="),
        (np.eye(2), {"normalize": "newton", "losses": [1, 0]}, "task '1'"),
        (np.eye(2), {"normalize": "tempered", "losses": [-1, 1]}, "task '0'"),
        (np.eye(2), {"normalize": "loss", "losses": [1]}, "each of 2"),
        (np.eye(2), {"metric": [1, -1]}, "positive"),
        (np.eye(2), {"metric": [[1, 2], [2, 1]]}, "positive definite"),
        (np.eye(2), {"tol": 1}, "tol"),
    ],
)
def test_errors(gradients, options, message):
    with pytest.raises(ValueError, match=message):
        common_descent(gradients, **options)
