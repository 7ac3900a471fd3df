import numpy as np
import pytest
import quadprog
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.reference import cases
from torch_mgda.pareto import Polytope, minimize, reformulate

THESIS = cases("thesis_examples.json")
OBJECTIVES = [lambda x: x, torch.sqrt, lambda x: [(x[0] - 6) ** 2 + (x[1] - 2) ** 2, x @ x]]
FREE, CONSTRAINED = ["min_norm", "mgda2", "mgda3"], ["ramdani", "morovati", "rosen"]


def distance_to_polyline(point, corners):
    starts, spans = np.array(corners[:-1]), np.diff(corners, axis=0)
    along = (((np.asarray(point) - starts) * spans).sum(1) / (spans**2).sum(1)).clip(0, 1)
    return np.linalg.norm(starts + along[:, None] * spans - np.asarray(point), axis=1).min()


def bowls(x):
    return [(x - centre).square().sum() for centre in torch.eye(3, 4, dtype=x.dtype)]


def fonseca_fleming(x):
    return torch.stack([1 - (-(x + sign / len(x) ** 0.5).square().sum()).exp() for sign in (-1, 1)])


def path_of(objectives, x0, **options):
    path = [torch.as_tensor(x0, dtype=torch.float64)]
    result = minimize(objectives, x0, callback=path.append, **options)
    values = np.array([[float(value) for value in objectives(x)] for x in path])
    assert (np.diff(values, axis=0) < 0).all()
    assert result.nit == len(path) - 1
    assert_allclose(result.fun, values[-1], atol=1e-12)
    return result, torch.stack(path).numpy()


@pytest.mark.parametrize("method", FREE)
@given(st.lists(st.integers(-5, 5), min_size=4, max_size=4))
def test_three_bowls_end_in_the_hull_of_their_centres(method, x0):
    result, _ = path_of(bowls, x0, method=method)
    assert result.success
    assert_allclose(
        [result.x.sum(), result.x[3], result.x.clamp(max=0).sum()], [1, 0, 0], atol=1e-5
    )


@pytest.mark.parametrize("method", FREE)
def test_fonseca_fleming(method):
    result, _ = path_of(fonseca_fleming, [0.9, -0.4, 0.1], method=method)
    assert result.success
    assert np.ptp(result.x.numpy()) < 1e-5


def test_the_worked_step_of_the_thesis():
    case = THESIS[2]
    polytope, worked = Polytope(case["A"], case["b"]), case["subproblem_4_21"]
    for method, key in (("ramdani", "subproblem_4_21"), ("morovati", "subproblem_4_20")):
        end = minimize(
            OBJECTIVES[2], worked["x"], constraints=polytope, method=method, max_iter=1
        ).x
        moved, direction = end.numpy() - worked["x"], np.array(case[key]["d"])
        assert_allclose(
            moved / np.linalg.norm(moved), direction / np.linalg.norm(direction), atol=1e-7
        )
    assert_allclose(
        minimize(OBJECTIVES[2], worked["x"], constraints=polytope, max_iter=1).x, worked["next_x"]
    )


@pytest.mark.parametrize("method", CONSTRAINED)
@pytest.mark.parametrize("number", range(3))
def test_the_examples_of_the_thesis(method, number):
    case = THESIS[number]
    polytope = Polytope(case["A"], case["b"])
    # The first two are also stationary, though dominated, along the bounds that meet the front.
    corners = [
        [[0, 3], [0, 2], [2, 0], [6, 0]],
        [[0.1, 10], [0.1, 4.9], [4.9, 0.1], [10, 0.1]],
        case["efficient_polyline"],
    ]
    for x0 in polytope.sample(8, seed=0):
        result, path = path_of(
            OBJECTIVES[number], x0, constraints=polytope, method=method, tol=1e-7
        )
        assert result.success, result.message
        assert (path @ np.transpose(case["A"]) <= np.array(case["b"]) + 1e-12).all()
        assert distance_to_polyline(result.x, corners[number]) < 2e-3


@pytest.mark.parametrize("method", ["ramdani", "rosen"])
@given(st.integers(0, 1000), st.booleans())
def test_one_objective_against_a_qp_solver_from_a_degenerate_vertex(method, seed, equality):
    rng = np.random.default_rng(seed)
    rows = np.abs(rng.normal(size=(7, 4))) * [
        1,
        1,
        1,
        -1,
    ]  # all meet at 0, and the set is unbounded
    target, equal = rng.normal(size=4) * 3, np.array([[1.0, -1, 0, 0]])[: int(equality)]
    expected = quadprog.solve_qp(
        np.eye(4), target, -np.vstack([equal, rows]).T, np.zeros(7 + equality), int(equality)
    )[0]
    rows = np.vstack([rows, rows[:2], np.zeros(4)])
    polytope = Polytope(rows, np.zeros(10), A_eq=equal, b_eq=np.zeros(len(equal)))
    options = {
        "constraints": polytope,
        "method": method,
        "tol": 1e-12 if method == "ramdani" else 1e-6,
    }
    result, path = path_of(
        lambda x: [(x - torch.tensor(target)).square().sum()], np.zeros(4), **options
    )
    assert result.success
    assert (path @ rows.T <= 1e-9).all()
    assert_allclose(result.x, expected, atol=1e-4)


def test_a_jacobian_from_outside_autograd():
    def objectives(x):
        return np.array([((x.numpy() - c) ** 2).sum() for c in (1, -1)])

    result = minimize(objectives, np.array([2, -1]), jac=lambda x: [2 * (x - c) for c in (1, -1)])
    assert_allclose(result.x, [0.5, 0.5], atol=1e-6)
    wrong = minimize(objectives, [2, -1], jac=lambda x: [-2 * (x - c) for c in (1, -1)])
    assert (wrong.success, "jac" in wrong.message) == (False, True)


def test_a_nan_shortens_the_step():
    result, _ = path_of(lambda x: [(9 * x - x.log()).sum()], [1.0])
    assert result.success
    assert_allclose(result.x, [1 / 9], atol=1e-6)


def test_running_out_of_iterations_gives_the_best_point():
    result, path = path_of(lambda x: [x[0] ** 2 + 300 * x[1] ** 2], [5.0, 1.0], max_iter=3)
    assert (result.success, result.nit, "max_iter" in result.message) == (False, 3, True)
    assert_allclose(result.x, path[-1])


def test_large_objectives_end_at_their_rounding():
    result = minimize(lambda x: [1e9 * (value + 1) for value in bowls(x)], [3.0, 1, -2, 1])
    assert result.success
    assert_allclose([result.x.sum(), result.x[3]], [1, 0], atol=1e-5)


def test_an_infinite_gradient_is_reported():
    result = minimize(lambda x: [x.sqrt().sum(), -x.sum()], [0.0], constraints=Polytope(lower=[0]))
    assert (result.success, "not finite" in result.message) == (False, True)


def test_reformulate():
    x0 = torch.tensor([2.0, 1, 0, 1], dtype=torch.float64)
    even = reformulate(
        lambda x: torch.stack(bowls(x)) * torch.tensor([1e-4, 1, 1e4]), x0, radius=5, gamma=2
    )
    assert_allclose(even(x0), 1)
    assert_allclose(torch.autograd.functional.jacobian(even, x0).norm(dim=1), 2 / 5)
    assert abs(minimize(even, x0).x[3]) < 1e-4
    assert reformulate(lambda x: -x, [0.0], radius=1)(x0[:1] * 5) > 98


@pytest.mark.parametrize(
    ("objectives", "x0", "options", "message"),
    [
        (bowls, [2, 0, 0, 0], {"constraints": Polytope(upper=[1] * 4)}, "infeasible"),
        (bowls, [0, 0, 0, 0], {"constraints": Polytope(upper=[1] * 3)}, "4 variables"),
        (bowls, [[0, 0]], {}, "1-D"),
        (bowls, [0, 0, 0, 0], {"method": "rosen"}, "Without constraints"),
        (bowls, [0, 0, 0, 0], {"jac": lambda x: x}, r"\(3, 4\)"),
        (torch.log, [-1], {}, "not finite at x0"),
        (lambda x: x.outer(x), [1, 1], {}, "1-D tensor"),
        (lambda x: x.detach(), [1, 1], {}, "jac="),
    ],
)
def test_errors(objectives, x0, options, message):
    with pytest.raises(ValueError, match=message):
        minimize(objectives, x0, **options)
