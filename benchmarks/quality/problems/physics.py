"""Physics-informed networks: one output, and a loss for the equation and for each condition."""

import abc
import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from .base import BATCH, Errors, Problem, WithReferences


def slope(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


class PhysicsInformed(WithReferences):
    """Points lie in the unit square. The first task is the equation's residual."""

    steps = 2000
    rates: ClassVar = Problem.rates | {"SGD": (0.0001, 0.001, 0.01)}

    def __init__(self) -> None:
        super().__init__()
        layers = [part for n in (2, 32, 32) for part in (nn.Linear(n, 32), nn.Tanh())]
        self.trunk = nn.Sequential(*layers, nn.Linear(32, 1))

    @abc.abstractmethod
    def solution(self, points: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def terms(self, batch: Tensor) -> list[Tensor]: ...

    def predict(self, points: Tensor) -> Tensor:
        return self.trunk(4 * points - 2)[:, 0]

    def draw(self) -> Tensor:
        return torch.rand(len(self.tasks), BATCH, 2)

    def losses(
        self, batch: Tensor, weights: dict[str, float] | None = None
    ) -> tuple[dict[str, Tensor], None]:
        losses = dict(zip(self.tasks, self.terms(batch.clone())))
        return {t: weights[t] * loss for t, loss in losses.items()} if weights else losses, None

    @torch.no_grad()
    def errors(self, split: str) -> Errors:
        """The relative L2 error of the solution."""
        points = torch.rand(8192, 2, generator=torch.Generator().manual_seed(int(split == "test")))
        solution = self.solution(points)
        return {"solution": float((self.predict(points) - solution).norm() / solution.norm())}

    def chance(self) -> Errors:
        return {"solution": 1.0}  # that of the zero function

    def references(self) -> dict[str, list[dict[str, float]]]:
        """No task can be solved alone, so the yardstick is the best of four boundary weights."""
        weights = (1.0, 10.0, 100.0, 1000.0)
        return {"solution": [dict.fromkeys(self.tasks, w) | {"residual": 1.0} for w in weights]}


class Poisson(PhysicsInformed):
    """-Δu = f, with u = sin(πx) cos(2πy)."""

    tasks = ["residual", "boundary"]  # noqa: RUF012

    def solution(self, points: Tensor) -> Tensor:
        return (math.pi * points[:, 0]).sin() * (2 * math.pi * points[:, 1]).cos()

    def terms(self, batch: Tensor) -> list[Tensor]:
        inside, edge = batch[0].clone().requires_grad_(), batch[1]
        gradient = slope(self.predict(inside), inside)
        laplacian = sum(slope(gradient[:, axis], inside)[:, axis] for axis in (0, 1))
        for axis, half in enumerate(edge.chunk(2)):
            half[:, axis].round_()
        source = 5 * math.pi**2 * self.solution(inside.detach())
        return [mse_loss(-laplacian, source), mse_loss(self.predict(edge), self.solution(edge))]


class Burgers(PhysicsInformed):
    """u_t + u u_x = ν u_xx from u = -sin(πx), for x in [-1, 1]. A point is ((x + 1) / 2, t)."""  # noqa: RUF002

    tasks = ["residual", "boundary", "initial"]  # noqa: RUF012
    viscosity = 0.01 / math.pi

    def solution(self, points: Tensor) -> Tensor:
        """The Cole-Hopf formula, by Gauss-Hermite quadrature."""
        nodes, weights = map(torch.from_numpy, np.polynomial.hermite.hermgauss(100))
        x, t = 2 * points[:, :1].double() - 1, points[:, 1:].double()
        angles = math.pi * (x - (4 * self.viscosity * t).sqrt() * nodes)
        density = (weights.log() - angles.cos() / (2 * math.pi * self.viscosity)).softmax(1)
        return -(density * angles.sin()).sum(1).float()

    def terms(self, batch: Tensor) -> list[Tensor]:
        inside, edge, start = batch[0].clone().requires_grad_(), batch[1], batch[2]
        u = self.predict(inside)
        gradient = slope(u, inside)
        u_x, u_t = gradient[:, 0] / 2, gradient[:, 1]
        u_xx = slope(u_x, inside)[:, 0] / 2
        edge[:, 0].round_()
        start[:, 1] = 0
        return [
            (u_t + u * u_x - self.viscosity * u_xx).square().mean(),
            self.predict(edge).square().mean(),
            mse_loss(self.predict(start), -(math.pi * (2 * start[:, 0] - 1)).sin()),
        ]
