import numpy as np
import pytest
import quadprog
import torch
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pymoo.problems import get_problem

from benchmarks import shaped_fronts
from tests.pareto.local.test_search import OBJECTIVES, THESIS, distance_to_polyline, fonseca_fleming
from torch_mgda.pareto import Polytope, hypervolume, pareto_front, purity, spacing, spread

SQUARE = Polytope(lower=[0, 0], upper=1)


def concave(x):
    return [x[0], 1 - x[0] ** 2 + x[1]]


@pytest.mark.parametrize("method", ["ramdani", "rosen"])
@pytest.mark.parametrize("number", range(3))
def test_the_efficient_sets_of_the_thesis(method, number):
    case = THESIS[number]
    front = pareto_front(
        OBJECTIVES[number], Polytope(case["A"], case["b"]), n=50, seed=0, method=method
    )
    corners = case["efficient_polyline"]
    assert max(distance_to_polyline(x, corners) for x in front.x) < 2e-3
    assert all(
        (front.x - torch.tensor(end)).norm(dim=1).min() < 0.01 for end in (corners[0], corners[-1])
    )
    assert (len(front.x), purity(front)) == (50, 1)


def test_fonseca_fleming():
    front = pareto_front(fonseca_fleming, Polytope(lower=[-2] * 3, upper=2), n=100, seed=0)
    true = torch.stack([fonseca_fleming(t.expand(3) / 3**0.5) for t in torch.linspace(-1, 1, 2000)])
    assert np.ptp(front.x.numpy(), axis=1).max() < 5e-3
    assert hypervolume(front, [1, 1]) > 0.98 * hypervolume(true, [1, 1])


@pytest.mark.parametrize("scale", [1, 1e-8, 1e8])
def test_a_concave_front_that_weighted_sums_miss(scale):
    front = pareto_front(lambda x: [scale * x[0], concave(x)[1]], SQUARE, n=60, seed=1)
    assert_allclose(front.x[:, 1], 0, atol=1e-6)
    assert_allclose(front.x[[0, -1], 0], [0, 1], atol=1e-6)
    assert 0 < front.x[:, 0].diff().min() <= front.x[:, 0].diff().max() < 0.05


def test_convex_quadratics_against_a_qp_solver():
    rng = np.random.default_rng(0)
    roots, linear = rng.normal(size=(2, 8, 5)), 5 * rng.normal(size=(2, 5))
    hessians = roots.transpose(0, 2, 1) @ roots

    def objectives(x):
        return torch.tensor(hessians) @ x @ x / 2 - torch.tensor(linear) @ x

    front = pareto_front(objectives, Polytope(A_eq=np.ones((1, 5)), b_eq=[1], lower=0), seed=0)
    for weights in np.linspace([0, 1], [1, 0], 9):
        constraints = np.column_stack([np.ones(5), np.eye(5)]), np.eye(6)[0], 1
        best = quadprog.solve_qp(
            np.tensordot(weights, hessians, 1), weights @ linear, *constraints
        )[1]
        assert best - 1e-9 <= (front.fun.numpy() @ weights).min() <= best + 2e-3


def test_batched_or_not_the_front_is_the_same():
    calls = []

    def branching(x):
        return concave(x) if x[0] >= 0 else None

    batched = pareto_front(lambda x: calls.append(1) or concave(x), SQUARE, n=100, seed=0)
    assert len(calls) < 50
    assert_allclose(pareto_front(branching, SQUARE, n=100, seed=0).x, batched.x, atol=1e-9)


def test_duplicates_and_undefined_starts_are_dropped():
    agreeing = pareto_front(lambda x: [x.sum(), x @ x + x[0]], SQUARE, n=20, seed=0)
    assert_allclose(agreeing.x, [[0, 0]], atol=1e-4)
    assert pareto_front(lambda x: x.sum(), SQUARE, n=5, seed=0).x.shape == (1, 2)
    partly = pareto_front(
        lambda x: [x[0] + 0 * (0.8 - x[1]).sqrt(), concave(x)[1]], SQUARE, n=20, seed=0
    )
    assert partly.fun.isfinite().all()
    assert (partly.nit == -1).any()


@pytest.mark.parametrize(("p", "drawn"), [(2, "collections"), (3, "collections"), (5, "lines")])
def test_plots(p, drawn):
    pyplot.switch_backend("agg")
    front = pareto_front(
        lambda x: x, Polytope(-np.ones((1, p)), [-1], lower=0, upper=1), n=20, seed=0
    )
    assert_allclose(front.fun.sum(1), 1, atol=1e-6)
    (axes,) = front.plot().axes
    assert (axes.name == "3d") == (p == 3)
    assert len(getattr(axes, drawn)) == (20 if p == 5 else 1)


def test_metrics_by_hand():
    even, uneven = [[0, 4], [2, 2], [4, 0]], [[1, 3], [2, 2], [4, 1]]
    assert (purity(even, uneven), purity(uneven, even)) == (1, 2 / 3)
    assert hypervolume(even, [5, 5]) == 2 * 1 + 2 * 3 + 1 * 5
    assert spacing(even, uneven) == spread(even, uneven) == 0
    assert spacing(uneven, even) == pytest.approx(np.var([2, 2, 5], ddof=1) / 16**2)
    assert spread(uneven, even) == pytest.approx((2 + 1 + 1 + 1 + 2) / (2 + 1 + 9))
    with pytest.raises(ValueError, match="one p"):
        hypervolume(even, [5, 5, 5])


@pytest.mark.parametrize("name", shaped_fronts.PROBLEMS)
def test_concave_disconnected_and_uneven_fronts(name):
    size = shaped_fronts.PROBLEMS[name][1]
    if name == "dtlz7":  # pymoo would download this one's front
        grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 60)] * 2), -1).reshape(-1, 2)
        true = get_problem(name, n_var=size).evaluate(np.pad(grid, ((0, 0), (0, size - 2))))
    else:
        true = get_problem(name, n_var=size).pareto_front()
    found, reference = shaped_fronts.ours(name, seed=5), shaped_fronts.reference(name)
    assert len(found) == shaped_fronts.POINTS
    assert hypervolume(found, reference) > 0.96 * hypervolume(true, reference)
