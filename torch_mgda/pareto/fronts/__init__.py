"""Whole Pareto fronts, and measures of their quality."""
