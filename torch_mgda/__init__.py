"""Multi-task training without loss weights: Désidéri's MGDA for any PyTorch optimizer."""

from . import rules
from .descent.basis import Basis, orthogonalize
from .descent.functions import Descent, common_descent, gram, min_norm
from .graph.terms import record_terms, terms
from .kernels import backend
from .measure import measure_conflicts, measure_stationarity
from .optimizer import MGDAOptimizer
from .reporting.conflicts import Conflicts
from .reporting.history import History
from .reporting.report import Report
from .reporting.summary import Summary
from .residual import ResidualMGDA
from .storage.old_pickles import register_old_modules

__version__ = "0.5.0"
__all__ = [
    "Basis",
    "Conflicts",
    "Descent",
    "History",
    "MGDAOptimizer",
    "Report",
    "ResidualMGDA",
    "Summary",
    "backend",
    "common_descent",
    "gram",
    "measure_conflicts",
    "measure_stationarity",
    "min_norm",
    "orthogonalize",
    "record_terms",
    "rules",
    "terms",
]

# Pickles name a class by its module. This one will last, wherever the code moves.
for _class in (Basis, Conflicts, Descent, History, MGDAOptimizer, Report, ResidualMGDA, Summary):
    _class.__module__ = __name__
register_old_modules()
