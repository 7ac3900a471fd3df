"""Multi-task training without loss weights: Désidéri's MGDA for any PyTorch optimizer."""

from . import legacy
from .descent.basis import Basis, orthogonalize
from .descent.functions import Descent, common_descent, gram, min_norm
from .descent.report import Report
from .history import History
from .kernels import backend
from .measure import measure_stationarity
from .optimizer import MGDAOptimizer

__all__ = [
    "Basis",
    "Descent",
    "History",
    "MGDAOptimizer",
    "Report",
    "backend",
    "common_descent",
    "gram",
    "measure_stationarity",
    "min_norm",
    "orthogonalize",
]

# Pickles name a class by its module. This one will last, wherever the code moves.
for _class in (Basis, Descent, History, MGDAOptimizer, Report):
    _class.__module__ = __name__
legacy.register_old_modules()
