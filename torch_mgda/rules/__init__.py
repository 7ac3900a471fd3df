"""The rules that choose the tasks' weights, and the interface for writing another."""

from ..descent.measurement import Measurement
from .auto import Auto
from .balanced import Balanced
from .base import Rule, Weights
from .mgda import MGDA

__all__ = ["MGDA", "Auto", "Balanced", "Measurement", "Rule", "Weights"]

# Pickles name a class by its module. This one will last, wherever the code moves.
for _class in (MGDA, Auto, Balanced, Measurement, Rule, Weights):
    _class.__module__ = __name__
