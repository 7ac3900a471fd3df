"""Draws idea.png, beside this file."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Wedge

from torch_mgda import common_descent

GRADIENTS = np.array([[3.0, 0.0], [-0.6, 0.8]])


def arrow(axes: Axes, tip: np.ndarray, label: str, colour: str) -> None:
    axes.annotate("", tip, (0, 0), arrowprops={"arrowstyle": "-|>", "color": colour, "lw": 2})
    axes.text(*(tip + np.array([0, 0.07])), label, color=colour, ha="center")


figure = Figure(figsize=(10, 2.9), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[4.6, 2.8])
edge = np.degrees(np.arctan2(*GRADIENTS[1, ::-1])) - 90
units = GRADIENTS / np.linalg.norm(GRADIENTS, axis=1, keepdims=True)
for axes, (first, second), width in ((left, GRADIENTS, 3.4), (right, units, 1.6)):
    axes.add_patch(Wedge((0, 0), 1.6, edge, 90, color="C2", alpha=0.15, lw=0))
    axes.text(0.55, 1.2, "lowers both", color="C2", ha="center")
    arrow(axes, first, "task A", "k")
    arrow(axes, second, "task B", "k")
    axes.set(aspect="equal", xlim=(-1.2, width), ylim=(-0.15, 1.65), xticks=[], yticks=[])
arrow(left, GRADIENTS.sum(0), "the sum: raises loss B", "C3")
left.set_title("The raw gradients")
right.plot(*units.T, "--", color="0.6")
arrow(right, common_descent(units).direction, "MGDA", "C0")
right.set_title("Scaled; dashed: their weighted averages")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
