"""The options that `MGDAOptimizer.auto` stands for."""

from collections.abc import Sequence
from typing import Any

from torch.optim import Optimizer

from .wrapped import as_one


def auto_options(optimizer: Optimizer | Sequence[Optimizer]) -> dict[str, Any]:
    # Adam and its kin set each step's length by themselves; SGD takes it from the gradient.
    adaptive = all("eps" in group or "betas" in group for group in as_one(optimizer).param_groups)
    return {
        "normalize": "relative",
        "rescale": "relative",
        "heads": "peak" if adaptive else "curvature",
        "every": "auto",
        "micro_batches": "joint",
    }
