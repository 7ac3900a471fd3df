"""The trade-off that a sweep of `priority` traces: MultiMNIST's two digits against its pixels."""

import argparse
import statistics
from pathlib import Path

import torch
from matplotlib.figure import Figure

from torch_mgda import MGDAOptimizer

from .quality.problems import PROBLEMS, Folders
from .quality.schedule import rate_factor
from .tables import print_table

PRIORITIES = (0.3, 1, 2, 3, 10)
RATE = 0.009


def errors_with(priority: float, folders: Folders) -> tuple[float, float]:
    """The digits' mean error rate, and the pixels' mean absolute error."""
    torch.manual_seed(0)
    problem = PROBLEMS["pixels"](folders)
    adam = torch.optim.Adam(problem.parameters(), RATE)
    optimizer = MGDAOptimizer.auto(adam, priority={"pixels": priority})
    for step in range(problem.steps):
        adam.param_groups[0]["lr"] = RATE * rate_factor(step, problem.steps)
        optimizer.zero_grad()
        optimizer.combine(problem.losses(problem.draw())[0]).backward()
        optimizer.step()
    errors = problem.errors("test")
    return 100 * statistics.mean([errors["left"], errors["right"]]), errors["pixels"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", type=Path, help="a folder of IDX files; by default, a download")
    parser.add_argument("--plot", type=Path, default=Path("priorities.png"))
    args = parser.parse_args()
    found = {p: errors_with(p, Folders(None, args.mnist, None)) for p in PRIORITIES}
    rows = ([str(priority), *errors] for priority, errors in found.items())
    print_table("Test errors", ["priority of the pixels", "digits, %", "pixels"], rows)

    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(*zip(*found.values()), "o-")
    for priority, point in found.items():
        axes.annotate(f"{priority:g}", point, (6, 4), textcoords="offset points")
    axes.margins(0.1)  # room for the labels
    axes.set(xlabel="digits: error, %", ylabel="pixels: mean absolute error")
    axes.set_title("Each point is labelled with the pixels' priority")
    figure.savefig(args.plot, dpi=100)


if __name__ == "__main__":
    main()
