"""Pareto stationarity and the tasks' conflicts, over many batches at fixed parameters."""

from .averaged import measure_conflicts, measure_stationarity

__all__ = ["measure_conflicts", "measure_stationarity"]
