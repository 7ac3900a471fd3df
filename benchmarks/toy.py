"""The two-objective toy problem of CAGrad (Liu et al., 2021), as FAMO (Liu et al., 2023) runs it.

Above the x axis each loss has a logarithmic ravine, in which a plain sum gets stuck. Below it both
are quadratic, and their Pareto set runs from x = -7 to x = 7, near y = -8.4.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torchjd import aggregation, autojac, scalarization

from torch_mgda import MGDAOptimizer

from .runs import run_all
from .tables import print_table

STARTS = [(-8.5, 7.5), (0.0, 0.0), (9.0, 9.0), (-7.5, -0.5), (9.0, -1.0)]
SCALES = (0.1, 1.0)
RATE, STEPS = 1e-3, 35_000
LOOK_EVERY, AT_REST, NEAR = 250, 2e-3, 0.05
LOWEST = -20.0  # no loss is under this, before its scale
OURS: dict[str, Callable[..., MGDAOptimizer]] = {
    "balanced": MGDAOptimizer.balanced,
    "auto": MGDAOptimizer.auto,
    "plain constructor": MGDAOptimizer,
}
METHODS = ["plain sum", *OURS, "TorchJD CAGrad", "TorchJD FAMO"]


def losses(point: Tensor) -> Tensor:
    """Along the last dimension: a point's two coordinates, and its two losses."""
    x, y = point[..., :1], point[..., 1:]
    ravines = torch.cat([(-x - 7) / 2 + y.tanh(), (3 - x) / 2 - y.tanh() + 2], -1)
    bowls = ((x - point.new_tensor([7, -7])) ** 2 + (y + 8) ** 2 / 10) / 10 + LOWEST
    side = (y / 2).tanh()  # on the axis both parts count, or (0, 0) would have no gradient
    above = (ravines.abs().clamp(min=5e-6).log() + 6) * side * (y >= 0)
    return (above - bowls * side * (y <= 0)) * point.new_tensor(SCALES)


@functools.cache
def pareto_set() -> Tensor:
    """On a grid: for each x, the y at which the two gradients are nearest to opposite."""
    grid = torch.cartesian_prod(torch.linspace(-7, 7, 1400), torch.linspace(-8.6, -8.1, 501))
    grid = grid.double().requires_grad_()
    first, second = (torch.autograd.grad(losses(grid)[:, n].sum(), grid)[0] for n in (0, 1))
    best = torch.cosine_similarity(first, second).view(1400, -1).argmin(1)
    return grid.detach().view(1400, -1, 2)[range(1400), best].float()


class Job(NamedTuple):
    method: str
    start: tuple[float, float]


def _stepper(method: str, point: Tensor) -> Callable[[], None]:
    adam = torch.optim.Adam([point], RATE)
    optimizer = OURS[method](adam) if method in OURS else adam
    cagrad, famo = aggregation.CAGrad(c=0.5), scalarization.FAMO(2)

    def positive() -> Tensor:  # FAMO takes logarithms, and so must be told the least values
        return losses(point) - LOWEST * point.new_tensor(SCALES)

    def step() -> None:
        optimizer.zero_grad()
        if method in OURS:
            optimizer.combine(losses(point)).backward()
        elif method == "TorchJD CAGrad":
            autojac.backward(losses(point), parallel_chunk_size=1)
            autojac.jac_to_grad([point], cagrad)
        else:
            (losses(point).sum() if method == "plain sum" else famo(positive())).backward()
        optimizer.step()
        if method == "TorchJD FAMO":
            famo.update(positive().detach())

    return step


def descend(job: Job) -> list[list[float]]:
    """The path, at every `LOOK_EVERY` steps, until it comes to rest on the Pareto set."""
    point = torch.tensor(job.start, requires_grad=True)
    step, path = _stepper(job.method, point), [point.tolist()]
    for _ in range(STEPS // LOOK_EVERY):
        for _ in range(LOOK_EVERY):
            step()
        path.append(point.tolist())
        if _arrived(path[-1]) and torch.dist(*torch.tensor(path[-2:])) < AT_REST:
            break
    return path


def _arrived(point: list[float]) -> bool:
    return bool((pareto_set() - torch.tensor(point)).norm(dim=1).min() < NEAR)


def plot(paths: dict[Job, list[list[float]]], file: Path) -> None:
    axis = torch.linspace(-11, 11, 300)
    total = losses(torch.cartesian_prod(axis, axis)).sum(1).view(300, 300).T
    figure = Figure(figsize=(9, 6.2), layout="constrained")
    for axes, method in zip(figure.subplots(2, 3, sharex=True, sharey=True).flat, METHODS):
        axes.contour(axis, axis, total, 14, colors="0.85", linewidths=0.7)
        axes.plot(*pareto_set().T, color="0.4", linewidth=4, alpha=0.5)
        for start in STARTS:
            (line,) = axes.plot(*zip(*paths[Job(method, start)]))
            axes.plot(*start, "o", color=line.get_color(), fillstyle="none")
            axes.plot(*paths[Job(method, start)][-1], "o", color=line.get_color())
        axes.set_title(method)
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--log", type=Path, default=Path("runs/toy.jsonl"))
    parser.add_argument("--plot", type=Path, default=Path("toy.png"))
    args = parser.parse_args()
    paths = run_all(descend, (Job(m, start) for m in METHODS for start in STARTS), args.log)

    def cell(path: list[list[float]]) -> str:
        return f"x = {path[-1][0]:.1f}" if _arrived(path[-1]) else "no"

    rows = ([m, *(cell(paths[Job(m, start)]) for start in STARTS)] for m in METHODS)
    header = ["from", *(f"({x:g}, {y:g})" for x, y in STARTS)]
    print_table("Where each run ends on the Pareto set", header, rows)
    plot(paths, args.plot)


if __name__ == "__main__":
    main()
