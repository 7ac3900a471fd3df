"""Fourteen equations with known solutions. Nothing in the rule was chosen on those in FURTHER."""

from math import pi, sqrt

import numpy as np
import torch
from torch import Tensor, nn

from .base import Problem, Residuals, laplacian, slopes


class Helmholtz(Problem):
    """u_xx + u_yy + u = f."""

    box = ((-1, 1), (-1, 1))

    def solution(self, points: Tensor) -> Tensor:
        return (pi * points[:, 0]).sin() * (2 * pi * points[:, 1]).sin()

    def equations(self, points: Tensor) -> Residuals:
        u, source = self(points), (1 - 5 * pi**2) * self.solution(points.detach())
        return {"equation": laplacian(slopes(u, points), points) + u - source}

    def conditions(self) -> Residuals:
        return {"boundary": self.misfit(self.on_sides(0, 1))}


class KleinGordon(Problem):
    """u_tt - u_xx + u^3 = f."""

    def solution(self, points: Tensor) -> Tensor:
        x, t = points.T
        return x * (5 * pi * t).cos() + (x * t) ** 3

    def equations(self, points: Tensor) -> Residuals:
        (x, t), exact = points.detach().T, self.solution(points.detach())
        source = -25 * pi**2 * x * (5 * pi * t).cos() + 6 * x * t * (x**2 - t**2) + exact**3
        u_x, u_t = slopes(u := self(points), points)
        return {"equation": slopes(u_t, points)[1] - slopes(u_x, points)[0] + u**3 - source}

    def conditions(self) -> Residuals:
        return {"boundary": self.misfit(self.on_sides(0))} | self.released_from_rest()


class Wave(KleinGordon):
    """u_tt = 4 u_xx."""

    def solution(self, points: Tensor) -> Tensor:
        x, t = pi * points.T
        return x.sin() * (2 * t).cos() + (2 * x).sin() * (4 * t).cos() / 2

    def equations(self, points: Tensor) -> Residuals:
        u_x, u_t = slopes(self(points), points)
        return {"equation": slopes(u_t, points)[1] - 4 * slopes(u_x, points)[0]}


class Spring(Problem):
    """u'' + 4 u' + 144 u = 0, from u = 1 at rest."""

    box, points = ((0, 1),), 64

    def solution(self, points: Tensor) -> Tensor:
        t, frequency = points[:, 0], sqrt(140)
        return (-2 * t).exp() * ((frequency * t).cos() + 2 / frequency * (frequency * t).sin())

    def equations(self, points: Tensor) -> Residuals:
        (u_t,) = slopes(u := self(points), points)
        return {"equation": slopes(u_t, points)[0] + 4 * u_t + 144 * u}

    def conditions(self) -> Residuals:
        return self.released_from_rest()


class Kovasznay(Problem):
    """Steady Navier-Stokes flow at a Reynolds number of 40: two velocities and the pressure."""

    box, outputs = ((-0.5, 1), (-0.5, 1.5)), 3

    def solution(self, points: Tensor) -> Tensor:
        rate = 20 - sqrt(400 + 4 * pi**2)
        decay, angle = (rate * points[:, 0]).exp(), 2 * pi * points[:, 1]
        velocity = 1 - decay * angle.cos(), rate / (2 * pi) * decay * angle.sin()
        return torch.stack([*velocity, (1 - decay**2) / 2], 1)

    def equations(self, points: Tensor) -> Residuals:
        u, v, p = self(points).unbind(1)
        du, dv, dp = (slopes(field, points) for field in (u, v, p))
        return {
            "equation x": u * du[0] + v * du[1] + dp[0] - laplacian(du, points) / 40,
            "equation y": u * dv[0] + v * dv[1] + dp[1] - laplacian(dv, points) / 40,
            "equation mass": du[0] + dv[1],
        }

    def conditions(self) -> Residuals:
        return {"boundary": self.misfit(self.on_sides(0, 1))}


class Evolution(Problem):
    """A first-order equation in time, with values given on both sides and at the start."""

    def conditions(self) -> Residuals:
        return {"boundary": self.misfit(self.on_sides(0)), "initial": self.misfit(self.at_start())}


class Front(Evolution):
    """u_t = 0.01 u_xx + u - u^3."""

    box = ((-1, 1), (0, 1))

    def solution(self, points: Tensor) -> Tensor:
        x, t = points.T
        return (1 - ((x - 3 * sqrt(0.005) * t) / (2 * sqrt(0.02))).tanh()) / 2

    def equations(self, points: Tensor) -> Residuals:
        u_x, u_t = slopes(u := self(points), points)
        return {"equation": u_t - 0.01 * slopes(u_x, points)[0] - u + u**3}


class Heat(Evolution):
    """u_t = u_xx / (3 pi)^2, written in units that are 100 times too small."""

    def solution(self, points: Tensor) -> Tensor:
        return (3 * pi * points[:, 0]).sin() * (-points[:, 1]).exp()

    def equations(self, points: Tensor) -> Residuals:
        u_x, u_t = slopes(self(points), points)
        return {"equation": 0.01 * (u_t - slopes(u_x, points)[0] / (3 * pi) ** 2)}


def cole_hopf(points: Tensor, count: int = 256) -> Tensor:
    """The solution of `Burgers`, by Gauss-Hermite quadrature with `count` nodes."""
    nodes, weights = (
        torch.tensor(x, device=points.device) for x in np.polynomial.hermite.hermgauss(count)
    )
    x, t = points.double().split(1, 1)
    angles = pi * (x - (4 * Burgers.viscosity * t).sqrt() * nodes)
    density = (weights.log() - angles.cos() / (2 * pi * Burgers.viscosity)).softmax(1)
    return -(density * angles.sin()).sum(1).to(points.dtype)


class Burgers(Problem):
    """u_t + u u_x = (0.01 / pi) u_xx, from u = -sin(pi x)."""

    box, viscosity = ((-1, 1), (0, 1)), 0.01 / pi

    def solution(self, points: Tensor) -> Tensor:
        return cole_hopf(points, 100)

    def equations(self, points: Tensor) -> Residuals:
        u_x, u_t = slopes(u := self(points), points)
        return {"equation": u_t + u * u_x - self.viscosity * slopes(u_x, points)[0]}

    def conditions(self) -> Residuals:
        start = self.at_start()
        initial = self(start) + (pi * start[:, 0]).sin()
        return {"boundary": self(self.on_sides(0)), "initial": initial}


class Inverse(Problem):
    """u_t = k u_xx, with k = 0.1 learnt from 200 noisy readings."""

    def __init__(self) -> None:
        super().__init__()
        self.k, self.sensors = nn.Parameter(torch.zeros(())), self.inside(200)
        self.readings = self.solution(self.sensors) + 0.02 * torch.randn(200)

    def solution(self, points: Tensor) -> Tensor:
        x, decay = pi * points[:, 0], (-0.1 * pi**2 * points[:, 1]).exp()
        return x.sin() * decay + (3 * x).sin() * decay**9 / 2

    def equations(self, points: Tensor) -> Residuals:
        u_x, u_t = slopes(self(points), points)
        return {"equation": u_t - self.k * slopes(u_x, points)[0]}

    def conditions(self) -> Residuals:
        return {"data": self(self.sensors) - self.readings}


class Soliton(Evolution):
    """A system: the real and imaginary parts of i h_t + h_xx / 2 + |h|^2 h = 0."""

    box, outputs = ((-4, 4), (0, 1.5)), 2

    def solution(self, points: Tensor) -> Tensor:
        x, t = points.T
        height, phase = 2 / (2 * (x - t)).cosh(), x + 1.5 * t
        return torch.stack([height * phase.cos(), height * phase.sin()], 1)

    def equations(self, points: Tensor) -> Residuals:
        u, v = self(points).unbind(1)
        (u_x, u_t), (v_x, v_t), power = slopes(u, points), slopes(v, points), u**2 + v**2
        return {
            "equation real": -v_t + slopes(u_x, points)[0] / 2 + power * u,
            "equation imaginary": u_t + slopes(v_x, points)[0] / 2 + power * v,
        }


class BoundaryLayer(Problem):
    """u_x - 0.05 (u_xx + u_yy) = f, whose solution drops to zero just before x = 1."""

    def solution(self, points: Tensor) -> Tensor:
        x, y = points.T
        return (x - (20 * (x - 1)).exp()) * (pi * y).sin()

    def equations(self, points: Tensor) -> Residuals:
        first, at = slopes(self(points), points), points.detach()
        source = (pi * at[:, 1]).sin() + 0.05 * pi**2 * self.solution(at)
        return {"equation": first[0] - 0.05 * laplacian(first, points) - source}

    def conditions(self) -> Residuals:
        return {"boundary": self.misfit(self.on_sides(0, 1))}


class Cube(Problem):
    """Poisson's equation in three dimensions."""

    box = ((0, 1), (0, 1), (0, 1))

    def solution(self, points: Tensor) -> Tensor:
        x, y, z = pi * points.T
        return x.sin() * y.cos() * (2 * z).sin()

    def equations(self, points: Tensor) -> Residuals:
        source = 6 * pi**2 * self.solution(points.detach())
        return {"equation": laplacian(slopes(self(points), points), points) + source}

    def conditions(self) -> Residuals:
        return {"boundary": self.misfit(self.on_sides(0, 1, 2))}


class Hole(Problem):
    """The potential of a flow around a cylinder, through whose wall nothing passes."""

    box, radius = ((-1, 1), (-1, 1)), 0.3

    def inside(self, count: int) -> Tensor:
        points = super().inside(2 * count)
        return points[points.norm(dim=1) > self.radius][:count]

    def solution(self, points: Tensor) -> Tensor:
        return points[:, 0] * (1 + self.radius**2 / points.square().sum(1))

    def equations(self, points: Tensor) -> Residuals:
        return {"equation": laplacian(slopes(self(points), points), points)}

    def conditions(self) -> Residuals:
        normals = nn.functional.normalize(torch.randn(self.points // 2, 2))
        wall = (self.radius * normals).requires_grad_()
        flux = (torch.stack(slopes(self(wall), wall), 1) * normals).sum(1)
        return {"boundary": self.misfit(self.on_sides(0, 1)), "wall": flux}


class Pipe(Hole):
    """The steady temperature around a hot pipe, with the heat flux given on two of the sides."""

    def solution(self, points: Tensor) -> Tensor:
        return -points.norm(dim=1).log() + points.prod(1) / 2

    def conditions(self) -> Residuals:
        wall = self.radius * nn.functional.normalize(torch.randn(self.points // 2, 2))
        sides = self.on_sides(1).requires_grad_()
        return {
            "wall": self.misfit(wall),
            "boundary": self.misfit(self.on_sides(0)),
            "flux": slopes(self.misfit(sides), sides)[1],
        }


CHOSEN_ON: dict[str, type[Problem]] = {
    "Helmholtz": Helmholtz,
    "Klein-Gordon": KleinGordon,
    "wave": Wave,
    "spring": Spring,
    "Kovasznay": Kovasznay,
    "front": Front,
    "heat": Heat,
    "Burgers": Burgers,
    "inverse": Inverse,
}
FURTHER: dict[str, type[Problem]] = {
    "soliton": Soliton,
    "boundary layer": BoundaryLayer,
    "cube": Cube,
    "pipe": Pipe,
}
STALLING: dict[str, type[Problem]] = {"hole": Hole}
PROBLEMS = CHOSEN_ON | STALLING | FURTHER
