import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torch_mgda.pareto import classify, compete


def quadratics(first, second, slopes=((0, 0), (0, 0))):
    hessians, slopes = (torch.tensor(np.array(a, float)) for a in ([first, second], slopes))
    return lambda x: hessians @ x @ x / 2 + slopes @ x


def test_classify():
    def objectives(x):
        return [x @ x, (x - 1) @ (x - 1)]

    assert [classify(objectives, x) for x in ([0, 0], [1, 1], [0.3, 0.3])] == ["II", "II", "III"]
    assert classify(quadratics(np.eye(2), np.eye(2)), [0, 0]) == "I"
    with pytest.raises(ValueError, match="not Pareto-stationary"):
        compete(objectives, [0, 1])
    with pytest.raises(ValueError, match="two objectives"):
        classify(lambda x: x, [0, 0, 0])


@pytest.mark.parametrize("primary", [0, 1])
def test_equilibria_of_quadratics_have_their_closed_form(primary):
    rng = np.random.default_rng(0)
    axes, root, slope = (
        np.linalg.qr(rng.normal(size=(5, 5)))[0],
        rng.normal(size=(9, 5)),
        rng.normal(size=5),
    )
    a, b = axes @ np.diag([1.0, 2, 5, 7, 9]) @ axes.T, root.T @ root
    order = slice(None, None, -1 if primary else 1)
    path = compete(quadratics(*[a, b][order], [0 * slope, slope][order]), np.zeros(5), theta=0.5)
    assert (path.kind, path.action, path.primary, path.success) == ("II", "nash", primary, True)
    soft = axes[:, :2]
    for epsilon, x in zip(np.linspace(0, 1, 11), path.x, strict=True):
        blend = soft.T @ ((1 - epsilon) * a + epsilon * b / 2) @ soft
        assert_allclose(x, -soft @ np.linalg.solve(blend, epsilon * soft.T @ slope / 2), atol=1e-8)


def test_the_primary_objective_is_flat_at_epsilon_zero():
    def objectives(x):
        return [
            x.cosh().sum() + 3 * x[0] ** 2 + x[0] * x[1] ** 2,
            (x - 1).square().sum() + x.prod(),
        ]

    path = compete(objectives, [0, 0], epsilon=[0, 1e-3, 1e-4])
    slopes = ((path.fun[1:] - path.fun[0]) / path.epsilon[1:, None]).numpy()
    assert slopes[0, 0] == pytest.approx(10 * slopes[1, 0], rel=0.01)
    assert slopes[1, 0] < 1e-3
    assert slopes[1, 1] < -1


@pytest.mark.parametrize(
    ("kind", "first", "second", "slopes"),
    [
        ("I", np.diag([-1, 1]), np.diag([-2, 5]), [[0, 0], [0, 0]]),
        ("I", np.diag([-1, 1]), [[0, -1], [-1, 0]], [[0, 0], [0, 0]]),  # no eigenvector in common
        ("II", np.diag([-1, 1]), np.eye(2), [[0, 0], [1, 1]]),
        ("III", np.diag([1, -1]), np.diag([1, -3]), [[1, 0], [-2, 0]]),
    ],
)
def test_a_step_along_common_negative_curvature(kind, first, second, slopes):
    result = compete(quadratics(first, second, slopes), [0, 0])
    assert (result.kind, result.action, result.success) == (kind, "step", True)
    assert (result.fun < 0).all()


def test_a_convex_type_iii_point_stays():
    path = compete(quadratics(np.eye(2), np.eye(2), [[1, 0], [-2, 0]]), [0, 0])
    assert_allclose(path.x, np.zeros((11, 2)), atol=1e-9)


def test_a_player_leaves_a_saddle_or_the_path_ends():
    def wells(x):
        return [(x[0] ** 2 - 1) ** 2 + x[1] ** 2, 9 * x[0] ** 2 + (x[1] - 1) ** 2]

    path = compete(wells, [0, 0])
    assert_allclose(path.x.abs(), np.column_stack([np.ones(11), np.linspace(0, 1, 11)]), atol=1e-6)
    unbounded = compete(quadratics(np.diag([1, 3]), np.diag([-1.2, 1]), [[0, 0], [1, 0]]), [0, 0])
    assert (unbounded.success, len(unbounded.x)) == (False, 5)
