"""A physics-informed network solves -Δu = f on the unit square, with u given on the boundary.

The equation's loss is thousands of times the boundary's, and is usually balanced by hand.
"""

import argparse
import math
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from torch_mgda import History, MGDAOptimizer


def solution(points: Tensor) -> Tensor:
    return (math.pi * points[:, 0]).sin() * (2 * math.pi * points[:, 1]).cos()


class Network(nn.Sequential):
    def __init__(self) -> None:
        torch.manual_seed(0)
        hidden = (part for width in (2, 32, 32) for part in (nn.Linear(width, 32), nn.Tanh()))
        super().__init__(*hidden, nn.Linear(32, 1))

    def forward(self, points: Tensor) -> Tensor:
        return super().forward(4 * points - 2)[:, 0]

    def losses(self, inside: Tensor, edge: Tensor) -> dict[str, Tensor]:
        def slope(values: Tensor) -> Tensor:
            return torch.autograd.grad(values.sum(), inside, create_graph=True)[0]

        gradient = slope(self(inside.requires_grad_()))
        laplacian = slope(gradient[:, 0])[:, 0] + slope(gradient[:, 1])[:, 1]
        return {
            "equation": mse_loss(-laplacian, 5 * math.pi**2 * solution(inside.detach())),
            "boundary": mse_loss(self(edge), solution(edge)),
        }

    @torch.no_grad()
    def error(self) -> float:
        """Of the solution, relative to its size."""
        grid = torch.cartesian_prod(*[torch.linspace(0, 1, 64)] * 2)
        return float((self(grid) - solution(grid)).norm() / solution(grid).norm())


def draw(count: int) -> tuple[Tensor, Tensor]:
    """Points inside the square, and on its edges."""
    inside, edge = torch.rand(count, 2), torch.rand(count, 2)
    for axis, half in enumerate(edge.chunk(2)):
        half[:, axis].round_()
    return inside, edge


def train_on_the_sum(steps: int) -> Network:
    model = Network()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        sum(model.losses(*draw(128)).values()).backward()
        optimizer.step()
        schedule.step()
    return model


def train_with_mgda(steps: int, history: History) -> tuple[Network, dict[str, float]]:
    """Also returns the last weights."""
    model = Network()
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(model.parameters(), lr=0.01))
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        optimizer.combine(model.losses(*draw(128))).backward()
        optimizer.step()
        schedule.step()
        history.record(optimizer.report)
    return model, dict(zip(optimizer.report.tasks, optimizer.report.weights.tolist()))


def finish_with_lbfgs(model: Network, weights: dict[str, float], steps: int) -> None:
    """L-BFGS needs one fixed loss: fixed points and fixed weights, and so no `combine`."""
    points = draw(1024)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=steps, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = sum(weights[task] * loss for task, loss in model.losses(*points).items())
        loss.backward()
        return loss

    optimizer.step(closure)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--plot", type=Path, default=Path("physics_informed.png"))
    args = parser.parse_args(arguments)
    print(f"The solution's error\n  plain sum      {train_on_the_sum(args.steps).error():.4f}")
    model, weights = train_with_mgda(args.steps, history := History())
    print(f"  balanced       {model.error():.4f}")
    finish_with_lbfgs(model, weights, max(args.steps // 10, 1))
    print(f"  and L-BFGS     {model.error():.4f}")
    history.plot().savefig(args.plot, dpi=100)
    print(f"Saved {args.plot}")


if __name__ == "__main__":
    main()
