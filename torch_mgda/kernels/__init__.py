"""The numerical operators. Each has a native version, and a slower one in plain PyTorch."""

from .backends import backend
from .columns import Column
from .operations import gram, mgda3, min_norm, noise, rounding_noise, sketch, weighted_sums

__all__ = [
    "Column",
    "backend",
    "gram",
    "mgda3",
    "min_norm",
    "noise",
    "rounding_noise",
    "sketch",
    "weighted_sums",
]
