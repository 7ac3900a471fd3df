"""Five problems of DeepXDE's gallery, with its networks, points, rates, steps and weights.

The settings are those of Lu, Meng, Mao and Karniadakis's examples, whose learning rate is constant.
Two contenders let it decay to zero.
"""

import argparse
import contextlib
import io
import math
import os
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("DDE_BACKEND", "pytorch")

import deepxde as dde
import numpy as np
from deepxde.gradients import hessian, jacobian

from torch_mgda.deepxde import wrap

from ..runs import run_all
from ..tables import print_table

FACTORS = {"conditions x 10": 10, "conditions x 100": 100}
CONTENDERS = ["ours", "the gallery's", *FACTORS, "ours, decaying", "the gallery's, decaying"]
SEEDS = range(1)  # a seed takes a quarter of an hour


class Case(NamedTuple):
    data: Any
    widths: list[Any]
    steps: int = 10_000
    rate: float = 1e-3
    weights: list[float] | None = None


def _anywhere(_: np.ndarray, on_it: bool) -> bool:
    return on_it


def _at(place: float) -> Callable[[np.ndarray, bool], bool]:
    return lambda x, on_it: on_it and np.isclose(x[0], place)


def _sine(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * x[:, :1])


def poisson() -> Case:
    def residual(x: Any, u: Any) -> Any:
        return hessian(u, x) + math.pi**2 * (math.pi * x).sin()

    line = dde.geometry.Interval(-1, 1)
    ends = dde.icbc.DirichletBC(line, _sine, _anywhere)
    return Case(
        dde.data.PDE(line, residual, ends, 16, 2, solution=_sine, num_test=100), [1, 50, 50, 50, 1]
    )


def diffusion() -> Case:
    def solution(x: np.ndarray) -> np.ndarray:
        return _sine(x) * np.exp(-x[:, 1:])

    def residual(x: Any, u: Any) -> Any:
        source = (math.pi**2 - 1) * (math.pi * x[:, :1]).sin() * (-x[:, 1:]).exp()
        return jacobian(u, x, j=1) - hessian(u, x, j=0) - source

    region = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    given = [kind(region, solution, _anywhere) for kind in (dde.icbc.DirichletBC, dde.icbc.IC)]
    data = dde.data.TimePDE(region, residual, given, 40, 20, 10, solution=solution, num_test=2000)
    return Case(data, [2, 32, 32, 32, 1])


def second_order() -> Case:
    def solution(t: np.ndarray) -> np.ndarray:
        return (50 + 45 * t + 31 * np.exp(9 * t)) / 81 - 2 * np.exp(t)

    def residual(t: Any, u: Any) -> Any:
        return hessian(u, t) - 10 * jacobian(u, t) + 9 * u - 5 * t

    span = dde.geometry.TimeDomain(0, 0.25)
    slope = dde.icbc.OperatorBC(span, lambda t, u, _: jacobian(u, t) - 2, _at(0))
    given = [dde.icbc.IC(span, solution, _anywhere), slope]
    data = dde.data.TimePDE(span, residual, given, 16, 2, solution=solution, num_test=500)
    return Case(data, [1, 50, 50, 50, 1], weights=[0.01, 1, 1])


def beam() -> Case:
    def solution(x: np.ndarray) -> np.ndarray:
        return x**2 * (4 * x - x**2 - 6) / 24

    line = dde.geometry.Interval(0, 1)
    clamped = [
        kind(line, lambda _: 0, _at(0)) for kind in (dde.icbc.DirichletBC, dde.icbc.NeumannBC)
    ]
    moment = dde.icbc.OperatorBC(line, lambda x, u, _: hessian(u, x), _at(1))
    shear = dde.icbc.OperatorBC(line, lambda x, u, _: jacobian(hessian(u, x), x), _at(1))
    given = [*clamped, moment, shear]
    data = dde.data.PDE(
        line,
        lambda x, u: hessian(hessian(u, x), x) + 1,
        given,
        10,
        2,
        solution=solution,
        num_test=100,
    )
    return Case(data, [1, 20, 20, 20, 1])


def inverse_source() -> Case:
    """The second output is the unknown source, which is most of the error."""

    def solution(x: np.ndarray) -> np.ndarray:
        return _sine(x) * [1, -(np.pi**2)]

    def residual(x: Any, both: Any) -> Any:
        return both[:, 1:] - hessian(both, x, component=0)

    line, sensors = dde.geometry.Interval(-1, 1), np.linspace(-1, 1, 100)[:, None]
    given = [
        dde.icbc.DirichletBC(line, _sine, _anywhere),
        dde.icbc.PointSetBC(sensors, _sine(sensors)),
    ]
    data = dde.data.PDE(
        line, residual, given, 200, 2, anchors=sensors, solution=solution, num_test=1000
    )
    return Case(data, [1, [20, 20], [20, 20], [20, 20], 2], 20_000, 1e-4, [1, 100, 1000])


CASES = {case.__name__: case for case in (poisson, diffusion, second_order, beam, inverse_source)}


class Job(NamedTuple):
    case: str
    contender: str
    seed: int


def train(job: Job) -> dict[str, float]:
    """The relative L2 error at the last step, and at the step that DeepXDE reports as the best."""
    dde.config.set_random_seed(job.seed)
    case = CASES[job.case]()
    network = dde.nn.PFNN if isinstance(case.widths[1], list) else dde.nn.FNN
    model = dde.Model(case.data, network(case.widths, "tanh", "Glorot uniform"))
    first, *rest = case.weights or [1] * (1 + len(case.data.bcs))
    weights = [first, *(FACTORS.get(job.contender, 1) * weight for weight in rest)]
    decay = ("cosine", case.steps, 0.0) if job.contender.endswith("decaying") else None
    with contextlib.redirect_stdout(io.StringIO()):
        model.compile(
            "adam", lr=case.rate, decay=decay, loss_weights=weights, metrics=["l2 relative error"]
        )
        if job.contender.startswith("ours"):
            wrap(model)
        _, state = model.train(iterations=case.steps)
    return {"last": float(state.metrics_test[0]), "best": float(state.best_metrics[0])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--log", type=Path, default=Path("runs/gallery.jsonl"))
    jobs = [Job(case, name, seed) for seed in SEEDS for name in CONTENDERS for case in CASES]
    found = run_all(train, jobs, parser.parse_args().log)
    for key in ("last", "best"):
        cells = {
            case: [
                statistics.geometric_mean(found[Job(case, n, s)][key] for s in SEEDS)
                for n in CONTENDERS
            ]
            for case in CASES
        }
        cells["**all**"] = list(map(statistics.geometric_mean, zip(*cells.values())))
        rows = ([case.replace("_", " "), *(f"{e:.2g}" for e in row)] for case, row in cells.items())
        print_table(f"## DeepXDE's gallery: the {key} step", ["problem", *CONTENDERS], rows)


if __name__ == "__main__":
    main()
