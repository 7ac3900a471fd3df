"""Draws directions.png, beside this file."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torch_mgda import common_descent

CASES = {
    "Two gradients in conflict": [[3.0, 0.0], [-0.6, 1.0]],
    "Two that partly agree": [[3.0, 0.0], [0.9, 0.7]],
    "Three (dependent: MGDA-II falls back)": [[2.0, 0.0], [-0.6, 1.6], [0.9, 0.35]],
}
SETTINGS = {
    "plain sum": ({"method": "sum"}, 1.5),
    "MGDA-I": ({}, 7),
    "MGDA-II": ({"method": "mgda2"}, 4),
    "MGDA-III": ({"method": "mgda3"}, 1.5),
    'MGDA-I, "l2"': ({"normalize": "l2"}, 1.5),
}

figure = Figure(figsize=(11, 3.2), layout="constrained")
for axes, (title, rows) in zip(figure.subplots(1, 3), CASES.items()):
    gradients = np.array(rows)
    axes.fill(*gradients.T, facecolor="0.93", edgecolor="0.7", linestyle="--")
    for gradient in gradients:
        axes.annotate("", gradient, (0, 0), arrowprops={"arrowstyle": "-|>", "color": "k"})
    for name, (options, width) in SETTINGS.items():
        x, y = common_descent(gradients, **options).direction
        axes.plot([0, x], [0, y], linewidth=width, label=name, solid_capstyle="butt")
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    axes.set_adjustable("datalim")
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
