"""Two problems as the papers set them, and four on which nothing in `ResidualMGDA` was chosen."""

import functools
from collections.abc import Callable
from math import pi

import numpy as np
import torch
from torch import Tensor, nn

from ..physics import problems
from ..physics.base import Problem, Residuals, laplacian, slopes


def _four_layers(inputs: int, width: int) -> nn.Module:
    sizes = (inputs, width, width, width)
    hidden = [part for size in sizes for part in (nn.Linear(size, width), nn.Tanh())]
    return nn.Sequential(*hidden, nn.Linear(width, 1))


class FullBurgers(problems.Burgers):
    """Four layers of 20, with 4,096 points inside, 256 at the start and 128 on the boundary."""

    points = 4096

    def __init__(self, width: int = 20) -> None:
        super().__init__()
        self.net = _four_layers(2, width)

    def forward(self, points: Tensor) -> Tensor:
        return self.net((points - self._center) * self._gain / 2).squeeze(1)

    def solution(self, points: Tensor) -> Tensor:
        return problems.cole_hopf(points)

    def conditions(self) -> Residuals:
        start = self.at_start()[:256]
        sides = self.on_sides(0)[:128]
        return {"boundary": self(sides), "initial": self(start) + (pi * start[:, 0]).sin()}


class AllenCahn(Problem):
    """u_t = 1e-4 u_xx + 5 (u - u^3), from x^2 cos(pi x). The network is periodic in x."""

    box = ((-1, 1), (0, 1))
    points = 4096

    def __init__(self) -> None:
        super().__init__()
        self.net = _four_layers(3, 20)

    def forward(self, points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        return self.net(torch.stack([(pi * x).cos(), (pi * x).sin(), 2 * t - 1], 1)).squeeze(1)

    def solution(self, points: Tensor) -> Tensor:
        return torch.from_numpy(allen_cahn_reference()(points.numpy())).to(points.dtype)

    def equations(self, points: Tensor) -> Residuals:
        u_x, u_t = slopes(u := self(points), points)
        return {"equation": u_t - 1e-4 * slopes(u_x, points)[0] - 5 * (u - u**3)}

    def conditions(self) -> Residuals:
        start = self.at_start()[:512]
        return {"initial": self(start) - start[:, 0] ** 2 * (pi * start[:, 0]).cos()}


class StartedAllenCahn(AllenCahn):
    """The same, with the start built into the network."""

    def forward(self, points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        return x**2 * (pi * x).cos() + t * super().forward(points)

    def conditions(self) -> Residuals:
        return {}


@functools.cache
def allen_cahn_reference(
    modes: int = 16384, steps: int = 4000
) -> Callable[[np.ndarray], np.ndarray]:
    """Strang splitting: the reaction is exact, and so is the diffusion in Fourier space."""
    from scipy.interpolate import RegularGridInterpolator  # `make gpu` must run without SciPy

    x = np.linspace(-1, 1, modes + 1)
    step = 1 / steps
    damping = np.exp(-1e-4 * step * (pi * np.arange(modes // 2 + 1)) ** 2)

    def react(u: np.ndarray) -> np.ndarray:  # for half a step
        return u / np.sqrt(u**2 + (1 - u**2) * np.exp(-5 * step))

    u = (x**2 * np.cos(pi * x))[:-1]
    kept = [u]
    for number in range(1, steps + 1):
        u = react(np.fft.irfft(damping * np.fft.rfft(react(u))))
        if number % 2 == 0:
            kept.append(u)
    values = np.pad(np.stack(kept, 1), ((0, 1), (0, 0)), "wrap")
    return RegularGridInterpolator((x, np.linspace(0, 1, len(kept))), values)


class KdV(problems.Evolution):
    """A solitary wave of u_t + 6 u u_x + u_xxx = 0. A third derivative needs a third condition."""

    box = ((-5, 5), (0, 1))

    def solution(self, points: Tensor) -> Tensor:
        return (0.5**0.5 * (points[:, 0] - 2 * points[:, 1] + 1)).cosh() ** -2

    def equations(self, points: Tensor) -> Residuals:
        u_x, u_t = slopes(u := self(points), points)
        return {"equation": u_t + 6 * u * u_x + slopes(slopes(u_x, points)[0], points)[0]}

    def conditions(self) -> Residuals:
        sides = self.on_sides(0).requires_grad_()
        return super().conditions() | {"slope": slopes(self.misfit(sides), sides)[0]}


class Advection(Problem):
    """u_t + 10 u_x = 0, with periodic ends: the wave crosses the domain 1.6 times."""

    box = ((0, 2 * pi), (0, 1))

    def solution(self, points: Tensor) -> Tensor:
        return (points[:, 0] - 10 * points[:, 1]).sin()

    def equations(self, points: Tensor) -> Residuals:
        u_x, u_t = slopes(self(points), points)
        return {"equation": u_t + 10 * u_x}

    def conditions(self) -> Residuals:
        left = self.inside(self.points // 2) * torch.tensor([0.0, 1.0])
        periodic = self(left) - self(left + torch.tensor([2 * pi, 0.0]))
        return {"periodic": periodic, "initial": self.misfit(self.at_start())}


class Darcy(Problem):
    """-div(a grad u) = f, where the permeability a = exp(3 x y) varies twentyfold."""

    def solution(self, points: Tensor) -> Tensor:
        x, y = points.T
        return (2 * pi * x * y).sin() + (3 * x).cos() * y

    def equations(self, points: Tensor) -> Residuals:
        permeability = (3 * points.prod(1)).exp()

        def outflow(u: Tensor) -> Tensor:
            return laplacian(tuple(permeability * slope for slope in slopes(u, points)), points)

        return {"equation": outflow(self(points)) - outflow(self.solution(points)).detach()}

    def conditions(self) -> Residuals:
        return {"boundary": self.misfit(self.on_sides(0, 1))}


class Telegraph(Problem):
    """A damped wave on a line, u_tt + 2 u_t = u_xx, with an insulated end."""

    box = ((0, 1), (0, 1.5))

    def solution(self, points: Tensor) -> Tensor:
        x, t = points.T
        wave = 1.5 * pi
        frequency = ((1.5 * pi) ** 2 - 1) ** 0.5
        in_time = (frequency * t).cos() + (frequency * t).sin() / frequency
        return (wave * x).sin() * (-t).exp() * in_time

    def equations(self, points: Tensor) -> Residuals:
        u_x, u_t = slopes(self(points), points)
        return {"equation": slopes(u_t, points)[1] + 2 * u_t - slopes(u_x, points)[0]}

    def conditions(self) -> Residuals:
        left = self.inside(self.points // 2) * torch.tensor([0.0, 1.0])
        right = (left + torch.tensor([1.0, 0.0])).requires_grad_()
        ends = {"boundary": self(left), "insulated": slopes(self(right), right)[0]}
        return ends | self.released_from_rest()


UNSEEN: dict[str, type[Problem]] = {
    "KdV": KdV,
    "advection": Advection,
    "Darcy": Darcy,
    "telegraph": Telegraph,
}
PAPERS: dict[str, type[Problem]] = {
    "full Burgers": FullBurgers,
    "Allen-Cahn": AllenCahn,
    "started Allen-Cahn": StartedAllenCahn,
}
PROBLEMS = problems.CHOSEN_ON | UNSEEN | PAPERS
