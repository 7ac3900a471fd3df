"""What the problems have in common: the network, the points and the error."""

import abc
from typing import ClassVar

import torch
from torch import Tensor, nn

WIDTH = 32
Residuals = dict[str, Tensor]


def slopes(values: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    """The derivative of `values` along each axis."""
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].unbind(1)


def laplacian(first: tuple[Tensor, ...], points: Tensor) -> Tensor:
    """From the first derivatives."""
    return sum(slopes(slope, points)[axis] for axis, slope in enumerate(first))


class Problem(nn.Module, abc.ABC):
    box: ClassVar[tuple[tuple[float, float], ...]] = ((0, 1), (0, 1))
    """The range of each coordinate. Time comes last."""
    outputs = 1
    points = 128
    """Inside the domain, in each step. Each condition gets half as many."""

    def __init__(self) -> None:
        super().__init__()
        widths = (len(self.box), WIDTH, WIDTH)
        hidden = [part for width in widths for part in (nn.Linear(width, WIDTH), nn.Tanh())]
        self.net = nn.Sequential(*hidden, nn.Linear(WIDTH, self.outputs))
        self.low, self.high = torch.tensor(self.box, dtype=torch.get_default_dtype()).T
        self._gain, self._center = 4 / (self.high - self.low), (self.low + self.high) / 2

    @abc.abstractmethod
    def solution(self, points: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def equations(self, points: Tensor) -> Residuals:
        """Their names begin with "equation"."""

    @abc.abstractmethod
    def conditions(self) -> Residuals:
        """On fresh points."""

    def forward(self, points: Tensor) -> Tensor:
        return self.net((points - self._center) * self._gain).squeeze(1)

    def losses(self) -> dict[str, Tensor]:
        residuals = self.equations(self.inside(self.points).requires_grad_()) | self.conditions()
        return {name: residual.square().mean() for name, residual in residuals.items()}

    def inside(self, count: int) -> Tensor:
        return self.low.lerp(self.high, torch.rand(count, len(self.box)))

    def on_sides(self, *axes: int) -> Tensor:
        """Points on both ends of each of these axes."""
        unit = torch.rand(self.points // 2, len(self.box))
        for axis, rows in zip(axes, unit.chunk(len(axes))):
            rows[:, axis].round_()
        return self.low.lerp(self.high, unit)

    def at_start(self) -> Tensor:
        unit = torch.rand(self.points // 2, len(self.box))
        unit[:, -1] = 0
        return self.low.lerp(self.high, unit)

    def misfit(self, points: Tensor) -> Tensor:
        return self(points) - self.solution(points)

    def released_from_rest(self) -> Residuals:
        start = self.at_start().requires_grad_()
        u = self(start)
        return {"initial": u - self.solution(start.detach()), "velocity": slopes(u, start)[-1]}

    @torch.no_grad()
    def error(self, split: str) -> float:
        """The relative L2 error, on "validation" or "test" points."""
        with torch.random.fork_rng():
            torch.manual_seed(int(split == "test"))
            points = self.inside(8192)
        return float(self.misfit(points).norm() / self.solution(points).norm())
