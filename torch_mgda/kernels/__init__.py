"""The native operators' typed face, and their plain PyTorch twins."""

from .backends import backend
from .columns import Column
from .operations import combine, gram, mgda3, min_norm, noise, rounding_noise, sketch

__all__ = [
    "Column",
    "backend",
    "combine",
    "gram",
    "mgda3",
    "min_norm",
    "noise",
    "rounding_noise",
    "sketch",
]
