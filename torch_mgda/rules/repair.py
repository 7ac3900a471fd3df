"""The formulas of `Balanced`, as docs/explanation/balanced.md has them. They give log weights."""

import math
import statistics
from collections.abc import Mapping

from ..descent.geometry import Geometry
from ..descent.measurement import Measurement
from ..descent.methods import DEFAULT_TOL, scales_for_sum, solve
from .base import ByTask
from .gradient_stats import GradientStats

Stats = Mapping[str, GradientStats]
"""Of the tasks that have had a gradient."""

IN_SCALE = 4.0  # a peak within this factor of the tasks' geometric mean needs no repair
EVEN = 2.0  # a repair has ended when the recent norms are within this factor
HUGE, HUGE_WITHOUT_HEADS = 10.0, 100.0  # over the usual norm
LEAST_SHARE = 0.5  # of its own term's effect, that the other tasks must leave to a task


def beyond(gap: float, tolerance: float) -> float:
    """0 if |gap| <= log(tolerance), all of `gap` from twice that, and linear in between."""
    excess = 2 * (abs(gap) - math.log(tolerance))
    return math.copysign(min(max(excess, 0.0), abs(gap)), gap)


def is_surely_a_task(stats: GradientStats) -> bool:
    """A term without a head, or one that grew from zero, may be a regulariser."""
    return stats.has_head and not stats.grew_from_zero


def compared_tasks(stats: Stats) -> list[str]:
    """Those that are surely tasks, and any term whose gradient is larger than theirs usually is."""
    sure = [s.peak for s in stats.values() if is_surely_a_task(s)]
    usual = statistics.geometric_mean(sure) if sure else 0.0
    return [task for task, s in stats.items() if is_surely_a_task(s) or s.peak > usual]


def corrections(stats: Stats, tasks: list[str]) -> dict[str, float]:
    """By how much to raise each task, relative to the one with the largest gradient.

    c = beyond(mean(log peak) - log peak, 4), less the smallest of those.
    """
    logs = {task: math.log(stats[task].peak) for task in tasks}
    mean = statistics.fmean(logs.values())
    found = {task: beyond(mean - log, IN_SCALE) for task, log in logs.items()}
    least = min(found.values())
    return {task: correction - least for task, correction in found.items()}


def still_needed(stats: Stats, wanted: ByTask) -> dict[str, float]:
    """The corrections, as far as the recent norms still call for them.

    c <= 2 log(largest recent norm / (2 x this task's recent norm)), and c >= 0.
    """
    recent = {task: stats[task].recent for task in wanted}
    even = max(recent.values()) / EVEN
    return {t: min(c, max(2 * math.log(even / recent[t]), 0.0)) for t, c in wanted.items()}


def lowering(stats: Stats, wanted: ByTask, usual: float) -> float:
    """How much of the corrections to get by lowering all tasks, which is safe to do at once.

    It is beyond(log(largest peak / usual), 10), and no more than the largest correction.
    """
    size = math.log(max(stats[task].peak for task in wanted) / usual)
    tolerance = HUGE if any(map(is_surely_a_task, stats.values())) else HUGE_WITHOUT_HEADS
    return min(beyond(max(size, 0.0), tolerance), max(wanted.values()))


def repaired(stats: Stats, wanted: ByTask, usual: float) -> dict[str, float]:
    """log weight = correction - lowering.

    A term without a correction thus keeps its ratio to the task with the largest gradient. A log
    weight exceeds 0 only if its task is surely one, and so is the largest.
    """
    lowered = lowering(stats, wanted, usual)
    logs = {task: wanted.get(task, 0.0) - lowered for task in stats}
    may_raise = is_surely_a_task(stats[max(wanted, key=lambda task: stats[task].peak)])
    return {
        task: log if may_raise and is_surely_a_task(stats[task]) else min(log, 0.0)
        for task, log in logs.items()
    }


def within_region(stats: Stats, measurement: Measurement, within: float) -> dict[str, float]:
    """For a numeric `within`: MGDA's weights, each clipped to +-log(within) / 2 around their mean.

    MGDA aims for the sum of the unit gradients, and turns that until every loss falls. A term that
    may be a regulariser is not raised.
    """
    geometry = Geometry.from_gram(measurement.gram, measurement.noise)
    scales = scales_for_sum(geometry, geometry.norms.sign(), LEAST_SHARE)
    weights = solve(geometry, scales, "min_norm", DEFAULT_TOL).weights * geometry.norms
    shares = measurement.named(weights.clamp(min=float(weights.max()) / within))
    logs = {task: math.log(share / stats[task].recent) for task, share in shares.items()}
    compared = compared_tasks({task: stats[task] for task in logs})
    mean, radius = statistics.fmean(logs[task] for task in compared), math.log(within) / 2
    return {
        task: max(-radius, min(log - mean, radius if task in compared else 0.0))
        for task, log in logs.items()
    }
