"""Where `physics_informed` overrides the user, it says so."""

import importlib
import math

import numpy as np
import pytest
import torch
from torch import nn

from tests.reference import step
from torch_mgda import MGDAOptimizer


def _poisson(dde, steps, **options):
    """u'' = -pi^2 sin(pi x), solved by sin(pi x) + x."""
    dde.config.set_random_seed(1)
    line = dde.geometry.Interval(0, 1)
    ends = dde.icbc.DirichletBC(line, lambda x: x, lambda _, on_boundary: on_boundary)

    def equation(x, u):
        return dde.grad.hessian(u, x) + math.pi**2 * torch.sin(math.pi * x)

    net = dde.nn.FNN([1, 16, 16, 1], "tanh", "Glorot uniform")
    model = dde.Model(dde.data.PDE(line, equation, ends, 32, 2), net)
    model.compile("adam", lr=0.01, decay=("cosine", steps, 0.0), **options)
    return model


def _poisson_error(model):
    x = np.linspace(0, 1, 101, dtype="float32")[:, None]
    exact = np.sin(np.pi * x) + x
    return np.linalg.norm(model.predict(x) - exact) / np.linalg.norm(exact)


def test_an_equation_that_is_switched_on_later_is_solved():
    """deepxde PR 1656. Without `wrap`, the error is about 0.01."""
    dde = pytest.importorskip("deepxde")

    model = _poisson(dde, 400, loss_weights=[0, 1])
    importlib.import_module("torch_mgda.deepxde").wrap(model)
    model.train(iterations=100)
    model.loss_weights = [1, 1]
    model.train(iterations=300)
    assert _poisson_error(model) < 0.05


def test_a_weak_prior_that_replaces_the_data_is_named():
    """deepxde 286. The data say k = 2, and the prior says 1.5."""
    dde = pytest.importorskip("deepxde")

    dde.config.set_random_seed(0)
    k, t = dde.Variable(1.0), np.linspace(0, 1, 10, dtype="float32")[:, None]

    def equation(x, u):
        return [dde.grad.jacobian(u, x) + k * u, k - 1.5 + 0 * x]

    readings = dde.icbc.PointSetBC(t, np.exp(-2 * t))
    data = dde.data.PDE(dde.geometry.Interval(0, 1), equation, [readings], 32, 2)
    model = dde.Model(data, dde.nn.FNN([1, 16, 16, 1], "tanh", "Glorot uniform"))
    options = {"loss_weights": [1, 1e-4, 1], "external_trainable_variables": [k]}
    model.compile("adam", lr=0.02, decay=("cosine", 500, 0.0), **options)
    importlib.import_module("torch_mgda.deepxde").wrap(model)
    with pytest.warns(UserWarning, match=r"replacing the data: pass fixed=\['pde_1'\]"):
        model.train(iterations=210)


def derivative(u, t):
    return torch.autograd.grad(u.sum(), t, create_graph=True)[0]


def inverse_problem(solution, residual, penalty=None, **goals):
    net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
    k, sensors = nn.Parameter(torch.zeros(())), torch.linspace(0, 1, 20)[:, None]
    readings = solution(sensors) + 0.05 * solution(sensors).std() * torch.randn(20, 1)
    t = torch.linspace(0, 1, 32)[:, None].requires_grad_()
    adam = torch.optim.Adam([*net.parameters(), k])
    optimizer = MGDAOptimizer.physics_informed(adam, **goals)
    for number in range(450):
        adam.param_groups[0]["lr"] = 0.03 * (1 - number / 450)
        losses = {
            "equation": residual(net(t), t, k).square().mean(),
            "data": (net(sensors) - readings).square().mean(),
        }
        step(optimizer, losses | ({"ridge": penalty(net)} if penalty else {}))
    return k.item()


@pytest.mark.parametrize(
    ("solution", "force"),
    [(lambda t: (2 * t).sin(), lambda u: u), (lambda t: 1 + 4 * t - 4.9 * t**2, lambda u: 1)],
    ids=["stiffness", "gravity"],
)
def test_an_inverse_problem_that_crawls_is_pointed_to_residual_mgda(solution, force):
    with pytest.warns(UserWarning, match=r"'data' stays at.*\['equation'\].*ResidualMGDA"):
        inverse_problem(solution, lambda u, t, k: derivative(derivative(u, t), t) + k * force(u))


@pytest.mark.filterwarnings("error")
def test_a_tiny_ridge_is_named_and_the_cure_works_in_silence():
    problem = (
        lambda t: (-2 * t).exp(),
        lambda u, t, k: derivative(u, t) + k * u,
        lambda net: 1e-8 * sum(param.square().sum() for param in net.parameters()),
    )
    with pytest.warns(UserWarning, match=r"pass fixed=\['ridge'\]"):
        inverse_problem(*problem)
    assert inverse_problem(*problem, fixed=["ridge"]) == pytest.approx(2, rel=0.1)
