"""Adaptive loss weights in DeepXDE, on the diffusion equation of its own gallery.

`wrap(model)` is the only change. The equation is u_t = u_xx + f, with u = sin(πx) exp(-t).
"""

import argparse
import contextlib
import io
import math
import os

os.environ.setdefault("DDE_BACKEND", "pytorch")

import deepxde as dde
import numpy as np
import torch

from torch_mgda.deepxde import wrap


def solution(points: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * points[:, :1]) * np.exp(-points[:, 1:])


def residual(points: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    source = (math.pi**2 - 1) * (math.pi * points[:, :1]).sin() * (-points[:, 1:]).exp()
    return dde.grad.jacobian(u, points, j=1) - dde.grad.hessian(u, points, i=0, j=0) - source


def error(weight: float | None, steps: int, seed: int, decay: bool = True) -> float:
    """The solution's relative error, with this weight on both conditions, or with None, ours."""
    dde.config.set_random_seed(seed)
    region = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    conditions = [
        dde.icbc.DirichletBC(region, solution, lambda _, on_it: on_it),
        dde.icbc.IC(region, solution, lambda _, on_it: on_it),
    ]
    data = dde.data.TimePDE(
        region, residual, conditions, num_domain=40, num_boundary=20, num_initial=10
    )
    model = dde.Model(data, dde.nn.FNN([2, 32, 32, 32, 1], "tanh", "Glorot uniform"))
    with contextlib.redirect_stdout(io.StringIO()):
        schedule = ("cosine", steps, 0.0) if decay else None
        model.compile("adam", lr=1e-3, decay=schedule, loss_weights=weight and [1, weight, weight])
        if weight is None:
            wrap(model)
        model.train(iterations=steps, display_every=steps)
    points = region.random_points(5000)
    return float(dde.metrics.l2_relative_error(solution(points), model.predict(points)))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--constant-rate", action="store_true")
    args = parser.parse_args(arguments)
    for weight in (1, 10, 100, None):
        found = (
            error(weight, args.steps, seed, not args.constant_rate) for seed in range(args.seeds)
        )
        errors = " ".join(f"{value:.4f}" for value in found)
        print(
            f"{f'conditions x {weight}' if weight else 'physics_informed':<18}{errors}", flush=True
        )


if __name__ == "__main__":
    main()
