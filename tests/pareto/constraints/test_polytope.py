import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from scipy.stats import kstest

from tests.reference import cases
from torch_mgda.pareto import Polytope
from torch_mgda.pareto.constraints.polyhedron import reach

HEXAGON = cases("thesis_examples.json")[3]
SAMPLERS = ["spaced", "uniform", "rays"]


def simplex(n):
    return Polytope(np.ones((1, n)), [1], lower=0)


def test_the_polytope_of_the_thesis():
    polytope = Polytope(HEXAGON["A"], HEXAGON["b"])
    centre, radius = polytope.chebyshev_center()
    assert_allclose(centre, HEXAGON["chebyshev_centre"])
    assert_allclose([radius, polytope.volume()], [HEXAGON["chebyshev_radius"], HEXAGON["area"]])
    assert_allclose(np.stack(polytope.bounding_box()), [[0, 0], [6, 6.5]], atol=1e-9)
    direction = HEXAGON["direction_unnormalised"] / np.linalg.norm(
        HEXAGON["direction_unnormalised"]
    )
    slack, rates = HEXAGON["b"] - HEXAGON["A"] @ centre.numpy(), HEXAGON["A"] @ direction
    assert_allclose([-reach(slack, -rates), reach(slack, rates)], HEXAGON["chord"])


@pytest.mark.parametrize(("n", "tolerance"), [(1, 1e-9), (3, 1e-9), (5, 1e-9), (6, 0.1), (9, 0.2)])
def test_volumes_of_simplices(n, tolerance):
    assert simplex(n).volume() == pytest.approx(1 / math.factorial(n), rel=tolerance)


@pytest.mark.parametrize("method", SAMPLERS)
@given(st.integers(1, 7), st.integers(0, 2), st.integers(1, 40), st.integers(0, 99))
def test_samples_are_feasible_distinct_and_seeded(method, free, equalities, count, seed):
    rng, n = np.random.default_rng(seed), free + equalities
    inside, rows, equal = (
        rng.uniform(-1, 1, n),
        rng.normal(size=(4, n)),
        rng.normal(size=(equalities, n)),
    )
    polytope = Polytope(
        rows, rows @ inside + 0.3, A_eq=equal, b_eq=equal @ inside, lower=-2, upper=2
    )
    points = polytope.sample(count, seed=seed, method=method).numpy()
    assert np.unique(points, axis=0).shape == (count, n)
    assert ((points - inside) @ rows.T <= 0.3 + 1e-12).all()
    assert np.abs(points).max() <= 2
    assert_allclose((points - inside) @ equal.T, 0, atol=1e-12)
    assert np.array_equal(points, polytope.sample(count, seed=seed, method=method))


def test_hit_and_run_is_uniform_even_in_a_needle():
    assert kstest(simplex(6).sample(1000, 0, method="uniform")[:, 0], "beta", (1, 6)).pvalue > 0.01
    needle = Polytope(lower=0, upper=[1000, 1, 1]).sample(1000, 0, method="uniform")
    assert kstest(needle[:, 0] / 1000, "uniform").pvalue > 0.01


def test_the_spacing_rule():
    points = Polytope(HEXAGON["A"], HEXAGON["b"]).sample(200, seed=0)
    assert pdist(points).min() >= math.sqrt(HEXAGON["area"] / 200 / math.pi)


def test_equalities_that_are_only_implied():
    flat = Polytope([[1, 1, 0], [-2, -2, 0]], [1, -2], lower=[0, 0, 3], upper=[None, None, 3])
    assert_allclose([flat.volume(), flat.chebyshev_center()[1]], [math.sqrt(2), math.sqrt(0.5)])
    assert_allclose(np.stack(flat.bounding_box()), [[0, 0, 3], [1, 1, 3]], atol=1e-9)
    assert np.ptp(flat.sample(20, seed=0).numpy()[:, 0]) > 0.8
    assert_allclose(Polytope([[1, 1]], [0], lower=0).sample(2), np.zeros((2, 2)), atol=1e-12)


def test_unbounded_sets():
    strip, quadrant = Polytope(lower=[0, 0], upper=[1, np.inf]), Polytope(lower=[0, 0])
    assert strip.chebyshev_center()[1] == 0.5
    assert strip.bounding_box()[1].tolist() == [1, np.inf]
    for call in (lambda: strip.sample(3, method="rays"), strip.volume, quadrant.chebyshev_center):
        with pytest.raises(ValueError, match="unbounded"):
            call()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": [[1], [-1]], "b": [0, -1]}, "empty"),
        ({"A": [[1, 0], [-1, 0]], "b": [0, -1e-5]}, "empty"),
        ({"A": [[0, 0]], "b": [-1]}, "empty"),
        ({"A_eq": [[1, 1], [2, 2]], "b_eq": [1, 1]}, "empty"),
        ({"A_eq": [[1]], "b_eq": [2], "upper": 1}, "empty"),
        ({"lower": [1], "upper": 0}, "empty"),
        ({"A": [[1, 2]], "b": [1, 2]}, "shape"),
        ({"A": [[1, 2]], "b": [1], "lower": [0, 0, 0]}, r"\[2, 3\]"),
        ({"A": [[1, 2]]}, "both A and b"),
        ({"A": [[np.nan]], "b": [1]}, "finite"),
        ({"lower": 0, "upper": 1}, "number of variables"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        Polytope(**arguments)
