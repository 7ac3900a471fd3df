"""The feasible set: linear constraints, their geometry, and samples from within them."""
