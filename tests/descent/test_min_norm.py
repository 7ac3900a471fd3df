import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.reference import close, convex_weights
from torch_mgda import gram, min_norm


def check_kkt(rows, weights, tol=1e-12):
    """Each condition holds to `tol`, relative to that gradient's own length."""
    assert (weights >= 0).all()
    close(weights.sum(), 1, 1e-12)
    norms, point = rows.norm(dim=1), weights @ rows
    slack = (rows @ point - point @ point) / (weights @ norms * (norms + weights @ norms)).clamp(
        min=1e-300
    )
    assert slack.min() >= -tol
    assert slack[weights > 0].max() <= tol


@st.composite
def families(draw):
    m, n = draw(st.integers(1, 30)), draw(st.integers(1, 30))
    torch.manual_seed(draw(st.integers(0, 2**20)))
    rows = torch.randn(m, n, dtype=torch.float64)
    match draw(st.sampled_from(["plain", "shifted", "repeated", "parallel", "integer"])):
        case "shifted":
            rows += 1
        case "repeated":
            rows = rows[torch.randint(m // 2 + 1, (m,))] + 0.5
        case "parallel":
            rows = rows[0] + rows * draw(st.sampled_from([1e-3, 1e-7, 1e-12]))
        case "integer":
            rows = rows.round()
    spread = draw(st.sampled_from([0, 4, 12]))
    return rows * 10 ** (spread * torch.rand(m, 1, dtype=torch.float64))


@given(families(), st.sampled_from([1e-100, 1.0, 1e100]))
def test_kkt_conditions_at_any_scale(native_and_plain, rows, scale):
    check_kkt(rows, min_norm(gram(rows * scale)))


@pytest.mark.parametrize(("m", "n"), [(2, 5), (10, 4), (10, 50), (40, 100), (60, 30)])
def test_against_another_solver(native_and_plain, m, n):
    rows = (torch.randn(m, n, dtype=torch.float64) + 0.7) * torch.logspace(0, 4, m)[:, None]
    close(min_norm(gram(rows)) @ rows, convex_weights(rows) @ rows, 1e-8)


@pytest.mark.parametrize("n", [20, 500, 1500])
def test_a_thousand_tasks(n):
    rows = torch.randn(1000, n, dtype=torch.float64) * torch.logspace(0, 4, 1000)[:, None]
    check_kkt(rows, min_norm(rows @ rows.T), 1e-10)


@given(st.lists(st.integers(-9, 9), min_size=6, max_size=6))
def test_two_tasks_have_the_closed_form_of_rr6953(native_and_plain, numbers):
    u, v = rows = torch.tensor(numbers, dtype=torch.float64).view(2, 3)
    alpha = 1 if torch.equal(u, v) else (v @ (v - u) / (u - v).square().sum()).clamp(0, 1)
    torch.testing.assert_close(min_norm(gram(rows)) @ rows, alpha * u + (1 - alpha) * v)


def test_a_gram_matrix_rounded_to_float32_still_ends(native_and_plain):
    rows = torch.randn(50, 5) + 1
    close(min_norm(rows @ rows.T) @ rows.double(), convex_weights(rows) @ rows.double(), 1e-3)


def test_lists_arrays_and_tensors_with_history():
    for matrix in (
        [[1, 0], [0, 3]],
        np.diag([1.0, 3.0]),
        torch.tensor([1.0, 3], requires_grad=True).diag(),
    ):
        close(min_norm(matrix), [0.75, 0.25], 1e-12)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((2, 3)), "square"),
        (np.ones(3), "square"),
        (np.ones((0, 0)), "not empty"),
        ([[1, np.nan], [np.nan, 1]], "not finite"),
        ([[1, np.inf], [0, 1]], "not finite"),
        ([[np.inf]], "not finite"),
        ([[-1.0]], "semidefinite"),
        ([[1, 0.9], [0, 1]], "symmetric"),
        ([[1, 5], [5, 1]], "semidefinite"),
    ],
)
def test_bad_matrices(native_and_plain, matrix, message):
    with pytest.raises(ValueError, match=message):
        min_norm(matrix)
