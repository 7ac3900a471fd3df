"""`torch_mgda.deepxde`, on the real library."""

import deepxde as dde
import numpy as np
import pytest
import torch

from deepxde_diffusion import error
from torch_mgda.deepxde import finish_with_lbfgs, solve, wrap


def compiled(regularization=None, **options):
    """u'' = k on [0, 1], with u = x^2 given at both ends and at three points."""
    dde.config.set_random_seed(0)
    k, line, sensors = (
        dde.Variable(5.0),
        dde.geometry.Interval(0, 1),
        np.array([[0.2], [0.5], [0.8]]),
    )
    ends = [
        dde.icbc.DirichletBC(line, lambda x: x, lambda x, on_it, end=end: on_it and x[0] == end)
        for end in (0, 1)
    ]
    given = [*ends, dde.icbc.PointSetBC(sensors, sensors**2)]
    data = dde.data.PDE(line, lambda x, u: dde.grad.hessian(u, x) - k, given, 16, 2, "pseudo")
    model = dde.Model(data, dde.nn.FNN([1, 16, 1], "tanh", "Glorot uniform", regularization))
    model.compile("adam", lr=0.03, external_trainable_variables=k, **options)
    return model, k


def test_an_inverse_problem_with_resampling_a_schedule_and_lbfgs():
    model, k = compiled(decay=("cosine", 400, 0.0), loss_weights=[0.01, 1, 1, 1])
    optimizer, points = wrap(model), model.data.train_x.copy()
    callbacks = [dde.callbacks.PDEPointResampler(50), value := dde.callbacks.VariableValue(k, 400)]
    history, _ = model.train(iterations=400, callbacks=callbacks)
    assert list(optimizer.weights) == ["pde", "dirichlet_0", "dirichlet_1", "data"]
    assert (optimizer.summary().steps, optimizer.param_groups[0]["lr"]) == (400, 0)
    assert len(history.loss_train[-1]) == 4
    assert not np.array_equal(points, model.data.train_x)
    assert value.get_value()[0] == pytest.approx(2, abs=1)  # it began at 5

    dde.optimizers.set_LBFGS_options(maxiter=150)
    finish_with_lbfgs(model)
    assert model.loss_weights[:2] == pytest.approx(
        [0.01 * optimizer.weights["pde"], optimizer.weights["dirichlet_0"]]
    )
    model.train()
    assert k.item() == pytest.approx(2, rel=0.01)


def test_a_checkpoint_resumes_exactly(tmp_path):
    (model, k), (resumed, second_k) = compiled(), compiled()
    wrap(model), wrap(resumed)
    model.train(iterations=13)
    resumed.restore(model.save(str(tmp_path / "model")))
    second_k.data.copy_(k)  # DeepXDE does not store its variables
    for each in (model, resumed):
        each.train(iterations=10)
    torch.testing.assert_close(resumed.net.state_dict(), model.net.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("options", "fixed"),
    [({}, ("l1",)), ({"names": list("abcde")}, ("e",)), ({"fixed": "data"}, ("data", "l1"))],
)
def test_an_l1_penalty_keeps_its_coefficient(options, fixed):
    model, _ = compiled(("l1", 1e-6))
    optimizer = wrap(model, **options)
    model.train(iterations=3)
    finish_with_lbfgs(model)
    assert (optimizer.fixed, len(model.loss_weights)) == (fixed, 4)


@pytest.mark.parametrize(("library", "factor"), [(dde.zcs, 1e-5), (dde, 0.0)], ids=["zcs", "zero"])
def test_an_operators_conditions_are_named_and_none_is_taken_for_a_penalty(library, factor):
    def residual(t, u, v):
        return (
            dde.grad.jacobian(u, t) if library is dde else library.LazyGrad(t, u).compute((1,))
        ) - v

    span = dde.geometry.TimeDomain(0, 1)
    start = dde.icbc.IC(span, lambda _: 0, lambda _, at_start: at_start)
    kind = getattr(library, "data", library).PDEOperatorCartesianProd
    data = kind(dde.data.PDE(span, residual, start, 8, 2), dde.data.PowerSeries(3), np.eye(3, 1), 2)
    net = dde.nn.DeepONetCartesianProd(
        [3, 8], [1, 8], "tanh", "Glorot normal", regularization=("l1", factor)
    )
    (model := library.Model(data, net)).compile("adam", lr=1e-3)
    optimizer = wrap(model)
    model.train(iterations=1)
    assert (list(optimizer.weights), optimizer.fixed) == (["pde", "initial"], ())


def test_lbfgs_follows_a_restore_keeps_the_loss_function_and_can_be_the_best_step(tmp_path):
    (first, _), (second, _) = (compiled(loss="MAE", loss_weights=[1e-6] * 4) for _ in range(2))
    optimizer, _ = wrap(first), wrap(second)
    first.train(iterations=5)
    second.restore(first.save(str(tmp_path / "model")))
    before = first.train_state.loss_train
    dde.optimizers.set_LBFGS_options(maxiter=10)
    for model in (first, second):
        finish_with_lbfgs(model)
    assert second.loss_weights == pytest.approx(first.loss_weights)
    history, state = first.train()
    weights = np.array(list(optimizer.weights.values()))
    assert history.loss_train[2] == pytest.approx(weights * before, rel=1e-4)
    assert state.best_step > 5


def test_what_cannot_work_is_refused():
    model, _ = compiled()
    with pytest.raises(ValueError, match="no weights yet"):
        finish_with_lbfgs(model)
    wrap(model, names=["equation"])
    with pytest.raises(ValueError, match="has 4 losses"):
        model.train(iterations=1)
    with pytest.raises(ValueError, match="wrapped already"):
        wrap(model)
    model.compile("L-BFGS")
    with pytest.raises(TypeError, match="finish_with_lbfgs"):
        wrap(model)


def test_the_example():
    assert error(None, 600, 0) < error(None, 1, 0) / 5


def test_solve_has_logs_callbacks_variables_and_a_best_step(tmp_path):
    model, k = compiled(loss_weights=[1e-4, 1, 1, 100])
    points, state = model.data.train_x.copy(), np.random.get_state()[1].copy()
    value = dde.callbacks.VariableValue(k, 10)
    with pytest.warns(UserWarning, match="fresh points"):
        history, result = solve(model, 50, callbacks=[value], model_save_path=str(tmp_path / "a"))
    assert (history, result) == (model.losshistory, model.train_state)
    assert history.steps == list(range(0, 51, 5))
    assert result.best_step > 30
    assert value.get_value()[0] == pytest.approx(2, rel=1e-3)
    assert model.opt.report.tasks == ("pde", "dirichlet_0", "dirichlet_1", "data")
    assert np.array_equal(points, model.data.train_x)
    assert np.array_equal(state, np.random.get_state()[1])

    second, _ = compiled()
    second.restore(str(tmp_path / "a-50.pt"))
    assert second.predict([[0.5]]) == model.predict([[0.5]])
    second.train(iterations=1)  # under Adam
    saved = second.save(str(tmp_path / "adam"))
    for path in (saved, str(tmp_path / "a-50.pt")):
        solve(second, 1, resample=False, model_restore_path=path)
    assert second.opt.state["residual_mgda"]["steps"] == 51


def test_solve_keeps_an_l2_penalty_and_refuses_what_is_no_square():
    model, _ = compiled(("l2", 1e-9))
    solve(model, 2, resample=True)
    assert model.opt.fixed == ("l2",) == model.opt.report.tasks[-1:]
    with pytest.raises(ValueError, match="'l1'"):
        solve(compiled(("l1", 1e-6))[0])
    model, _ = compiled(loss="MAE")
    with pytest.raises(ValueError, match="'pde'"):
        solve(model, resample=False)
    model.train(iterations=1)


def test_solve_keeps_the_points_of_an_equation_that_stores_a_value_for_each():
    dde.config.set_random_seed(0)
    line = dde.geometry.Interval(0, 1)
    ends = dde.icbc.DirichletBC(line, lambda x: x, lambda _, on_it: on_it)
    data = dde.data.PDE(line, lambda x, u: dde.grad.hessian(u, x) - source, ends, 16, 2)
    source = torch.tensor(6 * data.train_x)
    model = dde.Model(data, dde.nn.FNN([1, 16, 1], "tanh", "Glorot uniform"))
    model.compile("L-BFGS")
    with pytest.raises(ValueError, match="resample=False"):
        solve(model, resample=True)
    solve(model, 50)
    assert model.predict([[0.5]]) == pytest.approx(0.125, abs=1e-3)


def test_a_repeated_name_is_refused():
    with pytest.raises(ValueError, match="different name"):
        wrap(compiled()[0], names=["pde", "end", "end", "data"])
