"""A few differentiable objectives: descent to stationarity, linear constraints, whole fronts.

Arguments may be lists, arrays or tensors. Results are float64 tensors on the CPU.
"""

from ..extras import needs_extra

with needs_extra("pareto"):
    from .competition import Competition, classify, compete
    from .front import Front, pareto_front
    from .metrics import hypervolume, purity, spacing, spread
    from .objectives import reformulate
    from .point import Result, minimize
    from .polytope import Polytope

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
