"""DeepXDE, with its PyTorch back end: one call after `compile` solves or weighs a model."""

from .solving import solve
from .weighted import finish_with_lbfgs, wrap

__all__ = ["finish_with_lbfgs", "solve", "wrap"]
