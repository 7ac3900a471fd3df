"""Tells when a regulariser that was given to `auto` as a task has taken over the run."""

from collections.abc import Collection

from ..base import ByTask

FIRST_STEP, LAST_STEP = 30, 200
# Shares of a loss's own peak. Where no task has a head, as in a physics-informed network, a real
# one may well fall early, so a term must have all but vanished.
FALLEN, VANISHED, STUCK = 0.02, 0.001, 0.9


def is_early(step: int) -> bool:
    return FIRST_STEP <= step <= LAST_STEP


def takeover_warnings(shares: ByTask, with_heads: Collection[str]) -> dict[str, str]:
    """A term without a head has all but vanished, while a task has not begun to learn.

    `shares` are the average losses, each over its own peak.
    """
    least = FALLEN if with_heads else VANISHED
    fallen = [task for task in shares if task not in with_heads and shares[task] < least]
    tasks = [task for task in shares if task in with_heads] or shares
    stuck = [task for task in tasks if shares[task] > STUCK]
    if not (fallen and stuck):
        return {}
    term = min(fallen, key=shares.__getitem__)
    return {
        "takeover": f"The term {term!r} seems to have taken over: it has fallen to "
        f"{shares[term]:.2%} of its peak, while {stuck[0]!r} has hardly moved. auto cancels every "
        "coefficient, and drives a regulariser to zero. If it is one, pass "
        f"fixed=[{term!r}], or use MGDAOptimizer.balanced."
    }
