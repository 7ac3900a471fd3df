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

IN_SCALE = 16.0  # a peak within this factor of the largest needs no repair
EVEN = 2.0  # a repair has ended when the recent norms are within this factor
HUGE, HUGE_WITHOUT_HEADS = 10.0, 100.0  # over the usual norm
USUAL_STEP = 0.03  # the learning rate times the gradient's norm, under SGD
SGD_MARGIN = 4.0  # a rate that suits the sum has little room for more curvature

OVER, MOST_EXTRA, SLOPE, LATEST, HUGE_ADAM, GROW = 0.0, 30.0, 2.0, 0, 10.0, 30.0
LEAST_SHARE = 0.5  # of its own term's effect, that the other tasks must leave to a task


def beyond(gap: float, tolerance: float) -> float:
    """0 up to gap = log(tolerance), all of `gap` from twice that, and linear in between."""
    return max(min(2 * (gap - math.log(tolerance)), gap), 0.0)


def is_surely_a_task(stats: GradientStats) -> bool:
    """A term without a head, or one that grew from zero, may be a regulariser."""
    return stats.has_head and not stats.grew_from_zero


def compared_tasks(stats: Stats) -> list[str]:
    """Those that are surely tasks, and any term whose gradient is larger than theirs usually is."""
    sure = [s.peak for s in stats.values() if is_surely_a_task(s)]
    usual = statistics.geometric_mean(sure) if sure else 0.0
    return [task for task, s in stats.items() if is_surely_a_task(s) or s.peak > usual]


def corrections(stats: Stats) -> dict[str, float]:
    """By how much to raise each task, relative to the one with the largest gradient.

    c = beyond(log(largest peak / this task's peak), 16).
    """
    gaps = _gaps({task: stats[task].peak for task in compared_tasks(stats)})
    return {task: beyond(gap, IN_SCALE) for task, gap in gaps.items()}


def still_needed(stats: Stats, by_peaks: ByTask) -> dict[str, float]:
    """Under SGD: c <= 2 (gap - log 2), so it ends once the recent norms are within a factor of 2.

    The gap is log(largest recent norm / this task's recent norm).
    """
    gaps = _gaps({task: stats[task].recent for task in by_peaks})
    return {t: min(c, max(2 * (gaps[t] - math.log(EVEN)), 0.0)) for t, c in by_peaks.items()}


def following(stats: Stats, by_peaks: ByTask) -> dict[str, float]:
    """Under Adam, which bears more: c = beyond(gap, 2), up to s (peak gap + s log 30).

    The strength s is the share of the widest peak gap that `by_peaks` repairs. Where that is all of
    it, the user's coefficients mean little, and every task's recent norm is made equal.
    """
    peak_gaps = _gaps({task: stats[task].peak for task in by_peaks})
    leader = min(peak_gaps, key=peak_gaps.__getitem__)
    norms = {task: stats[task].recent for task in by_peaks}
    if LATEST:
        norms[leader] = max(norms[leader], stats[leader].norms[-1])
    gaps = _gaps(norms)
    strength = min(1, SLOPE / 2 * max(by_peaks.values()) / (max(peak_gaps.values()) or 1.0))
    extra = strength * math.log(MOST_EXTRA)
    follow = {
        t: min(gap + OVER * strength * (t != leader), strength * (peak_gaps[t] + extra))
        for t, gap in gaps.items()
    }
    return still_needed(stats, {t: max(c, by_peaks[t]) for t, c in follow.items()})


def _gaps(norms: ByTask) -> dict[str, float]:
    largest = max(norms.values())
    return {task: math.log(largest / norm) for task, norm in norms.items()}


def lowering(stats: Stats, wanted: ByTask, sgd_rate: float | None) -> float:
    """How much of the corrections to get by lowering all tasks, which is safe to do at once.

    It is beyond(log(largest peak / usual), 10), and no more than the largest correction. The usual
    norm is 1 or, under SGD, the larger one that a small learning rate was evidently chosen for.
    """
    largest = max(stats[task].peak for task in wanted)
    if LATEST and sgd_rate is None:
        largest = max(largest, max(stats.values(), key=lambda s: s.peak).norms[-1])
    usual = max(USUAL_STEP / sgd_rate, 1.0) if sgd_rate else 1.0
    tolerance = (
        (HUGE_ADAM if sgd_rate is None else HUGE)
        if any(map(is_surely_a_task, stats.values()))
        else HUGE_WITHOUT_HEADS
    )
    return min(beyond(math.log(largest / usual), tolerance), max(wanted.values()))


def repaired(stats: Stats, wanted: ByTask, sgd_rate: float | None) -> dict[str, float]:
    """log weight = correction - lowering. `sgd_rate` is None under an adaptive optimizer.

    A term without a correction thus keeps its ratio to the task with the largest gradient. A log
    weight exceeds 0 only if that task and this one are both surely tasks, and under SGD it then
    stays log(4) short.
    """
    lowered, margin = lowering(stats, wanted, sgd_rate), 0.0
    if sgd_rate is not None:
        margin = math.log(SGD_MARGIN)
    may_raise = is_surely_a_task(stats[max(wanted, key=lambda task: stats[task].peak)])
    logs = {}
    for task in stats:
        log = wanted.get(task, 0.0) - lowered
        raised = max(log - margin, 0.0) if may_raise and is_surely_a_task(stats[task]) else 0.0
        logs[task] = min(log, raised)
    return logs


def growth(stats: Stats, logs: ByTask) -> float:
    """A common factor for a repaired run under Adam, whose long memory would shrink its steps.

    It is as much as the largest gradient has fallen from its peak, and no more than the repair.
    """
    largest = max(stats.values(), key=lambda each: each.peak)
    spread = max(logs.values()) - min(logs.values())
    return min(math.log(largest.peak / largest.recent), spread, math.log(GROW))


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
