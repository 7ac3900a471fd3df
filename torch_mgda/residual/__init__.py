"""`ResidualMGDA`: the optimizer for sums of squares, in which every residual is a task."""

from .residual_mgda import ResidualMGDA

__all__ = ["ResidualMGDA"]
