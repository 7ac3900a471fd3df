import numpy as np
import pytest
import torch

from torch_mgda.pareto import Polytope, minimize, pareto_front

BOX = Polytope(lower=[-5, -5], upper=5)
WITHOUT_GRADIENT = {
    "detached": lambda x: torch.stack([x @ x, (x + 1).square().sum().detach()]),
    "item": lambda x: [x @ x, (x + 1).square().sum().item()],
    "scaled later": lambda x: 2 * torch.cat([x[:1] ** 2, x[1:].detach()]),
    "constant": lambda x: [x @ x, 3.0],
}
SOLVERS = {
    "minimize": lambda f, **options: minimize(f, [3, 4], **options),
    "from a corner": lambda f, **options: minimize(f, [5, 5], constraints=BOX, **options),
    "front": lambda f, **options: pareto_front(f, BOX, n=10, seed=0, **options),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", WITHOUT_GRADIENT)
def test_an_objective_without_a_gradient_is_refused(solver, kind):
    with pytest.raises(ValueError, match=r"objectives \[1\] have no gradient"):
        SOLVERS[solver](WITHOUT_GRADIENT[kind])


@pytest.mark.parametrize("flat", [lambda x: x @ x, lambda x: x.abs().sum(), lambda x: x[0] * x[1]])
def test_a_true_stationary_start_is_a_success(flat):
    assert minimize(lambda x: [flat(x), x.sum()], [0, 0]).success


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("total", [np.sum, lambda values: np.asarray(values).sum()])
def test_numpy_objectives_need_jac(solver, total):
    def objectives(x):
        return [total((x - 1) ** 2), total((x + 1) ** 2)]

    with pytest.raises(ValueError, match=r"NumPy.*jac="):
        SOLVERS[solver](objectives)
    points = SOLVERS[solver](objectives, jac=lambda x: [2 * (x - 1), 2 * (x + 1)]).x.view(-1, 2)
    assert points.diff().abs().max() < 0.01
    assert points.abs().max() < 1.01
