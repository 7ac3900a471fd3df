"""A few differentiable objectives: descent to stationarity, linear constraints, whole fronts.

Arguments may be lists, arrays or tensors. Results are float64 tensors on the CPU.
"""

from ..support.extras import needs_extra

with needs_extra("pareto"):
    from .constraints.polytope import Polytope
    from .fronts.front import Front, pareto_front
    from .fronts.metrics import hypervolume, purity, spacing, spread
    from .games.competition import Competition, classify, compete
    from .local.minimize import Result, minimize
    from .objectives import reformulate

__all__ = [
    "Competition",
    "Front",
    "Polytope",
    "Result",
    "classify",
    "compete",
    "hypervolume",
    "minimize",
    "pareto_front",
    "purity",
    "reformulate",
    "spacing",
    "spread",
]

# Pickles name a class by its module. This one will last, wherever the code moves.
for _class in (Competition, Front, Result):
    _class.__module__ = __name__
