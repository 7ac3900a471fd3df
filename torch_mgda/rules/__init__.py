"""The rules that choose the tasks' weights, and the interface for writing another."""

from ..descent.measurement import Measurement
from .balanced import Balanced
from .base import Guard, Rule, Setting, TakenStep, Weights
from .papers.auto import Auto
from .papers.mgda import MGDA
from .physics_informed import PhysicsInformed

__all__ = [
    "MGDA",
    "Auto",
    "Balanced",
    "Guard",
    "Measurement",
    "PhysicsInformed",
    "Rule",
    "Setting",
    "TakenStep",
    "Weights",
]

# Pickles name a class by its module. This one will last, wherever the code moves.
for _name in __all__:
    globals()[_name].__module__ = __name__
