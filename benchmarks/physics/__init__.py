"""Physics-informed networks: `physics_informed` against the usual ways of weighting them."""
