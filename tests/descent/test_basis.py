import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from tests.reference import cases, close
from torch_mgda import common_descent, orthogonalize
from torch_mgda.kernels import native, plain

pytestmark = pytest.mark.usefixtures("native_and_plain")

shapes = st.tuples(st.integers(1, 9), st.integers(1, 5))
small_integers = arrays(float, shapes, elements=st.integers(-2, 2), fill=st.nothing())


def name(case):
    return case["name"]


@pytest.mark.parametrize("case", cases("rr8710_examples.json"), ids=name)
def test_the_worked_examples_of_rr8710(case):
    rows, printed, computed = np.array(case["gradients"]), case["printed"], case["computed"]
    basis = orthogonalize(rows, tol=case["tol"])
    chosen = rows[basis.order[: basis.rank]]
    ours = {
        **{"r": basis.rank, "mu": basis.covered, "permutation": basis.order, "V": basis.vectors},
        **{"beta": basis.beta, "omega_1": basis.omega, "derivatives": basis.derivatives},
        **{"a": basis.a, "GtG": chosen @ chosen.T, "W": basis.dual, "eta": basis.eta},
    }
    for field in ours.keys() & printed.keys() - set(case["tie_dependent"]):
        tolerance = case["tolerance_a_W_eta" if field in ("a", "W", "eta") else "tolerance"]
        assert_allclose(ours[field], printed[field], rtol=0, atol=tolerance, err_msg=field)
    assert basis.stationary == printed["pareto_stationary"]
    assert_allclose(common_descent(rows).direction, computed["omega"], atol=1e-9)

    descent = common_descent(rows, method="mgda3", tol=case["tol"])
    assert (descent.stationary, descent.fallback) == (basis.stationary, False)
    if not case["tie_dependent"]:
        assert_allclose(basis.weights, computed["alpha"], atol=1e-9)
        direction = np.array(computed["section6_direction"])
        factor = 0 if basis.stationary else (rows @ direction).min() / (direction @ direction)
        assert_allclose(descent.direction, factor * direction, atol=1e-9)


@pytest.mark.parametrize("case", cases("rr8710_counterexamples.json"), ids=name)
def test_where_the_report_goes_wrong(case):
    rows = np.array(case["gradients"])
    basis, descent = orthogonalize(rows), common_descent(rows, method="mgda3")
    assert (basis.rank, basis.covered) == (case["r"], case["mu"])
    assert basis.order.tolist() == case["permutation"]
    assert_allclose(basis.eta, case["eta"], atol=1e-9)
    assert basis.stationary == descent.stationary == case["pareto_stationary"]
    if any(case["omega_tilde"]):
        ratio = descent.direction / (case["omega_tilde"] @ basis.dual)
        assert_allclose(ratio, abs(ratio[0]))
    else:
        assert_allclose(descent.direction, case["omega"], atol=1e-12)


@given(small_integers.filter(np.any), st.sampled_from([1e-200, 1.0, 1e120]))
def test_properties_of_the_basis(rows, scale):
    basis = orthogonalize(rows * scale)
    vectors, omega = basis.vectors / scale, basis.omega / scale
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    assert sorted(basis.order) == list(range(len(rows)))
    assert_allclose(units @ units.T, np.eye(basis.rank), atol=1e-9)
    assert_allclose(basis.weights @ rows, omega, atol=1e-9)
    assert_allclose(basis.eta, rows[basis.order] @ basis.dual.T * scale, atol=1e-8)
    derivatives = rows[basis.order] @ omega / (omega @ omega)
    assert_allclose(derivatives[: basis.rank], 1)
    assert (derivatives[: basis.covered] >= 1 - 1e-6).all()


@given(small_integers.filter(np.any), st.booleans())
def test_native_and_plain_agree_even_on_ties(rows, factored):
    native.load("cpu")
    matrix = torch.tensor(rows if factored else rows @ rows.T, device="cpu")
    for ours, theirs in zip(
        *(side.mgda3(matrix, factored, 1e-6, 1e-14) for side in (native, plain))
    ):
        torch.testing.assert_close(ours, theirs, atol=1e-8, rtol=1e-8, equal_nan=True)


def test_rotation_turns_the_basis():
    rows = torch.randn(7, 4, dtype=torch.float64)
    rotation = torch.linalg.qr(torch.randn(4, 4, dtype=torch.float64)).Q
    close(orthogonalize(rows @ rotation).vectors, orthogonalize(rows).vectors @ rotation, 1e-9)


def test_no_basis_for_zeros():
    with pytest.raises(ValueError, match="Every gradient is zero"):
        orthogonalize(np.zeros((2, 2)))
