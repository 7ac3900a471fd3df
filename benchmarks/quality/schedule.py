"""The learning rate's schedule in the training benchmarks."""

WARM_UP = 50


def rate_factor(step: int, steps: int) -> float:
    """Ending at a rate of zero keeps the last steps' noise out of the comparison."""
    return min((step + 1) / WARM_UP, 1 - step / steps)
