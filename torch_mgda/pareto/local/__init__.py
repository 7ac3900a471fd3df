"""Descent from one start to one Pareto-stationary point."""
