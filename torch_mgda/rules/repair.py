"""The formulas of `Balanced`, as docs/explanation/how-it-works.md has them. They give log weights.

A task's *gap* is log(the largest gradient norm of any task / its own). Its *correction* is by how
much its log weight is to exceed that of the task with the largest gradient.
"""

import math
import statistics
from collections.abc import Mapping
from typing import NamedTuple

from ..descent.geometry import Geometry
from ..descent.measurement import Measurement
from ..descent.methods import DEFAULT_TOL, scales_for_sum, solve
from .base import ByTask
from .gradient_stats import GradientStats

Stats = Mapping[str, GradientStats]
"""Of the tasks that have had a gradient."""

IN_SCALE, FAR_OUT = 16.0, 48.0  # ratios of two peaks
EVEN = 2.0  # a repair has ended when the recent norms are within this factor
MOST_FOLLOWED = 30.0  # the factor by which a weight may follow its gradient's fall, under Adam
# A gradient is huge from this many times the usual norm.
HUGE_UNDER_ADAM, HUGE_UNDER_SGD, HUGE_WITHOUT_HEADS = 3.0, 10.0, 100.0
USUAL_STEP = 0.03  # the learning rate times the gradient's norm, under SGD
LEAST_MARGIN, MOST_MARGIN = 2.0, 4.0  # the factor by which a raise stays short, under SGD
LEAST_SHARE = 0.5  # of its own term's effect, that the other tasks must leave to a task


class Repair(NamedTuple):
    logs: dict[str, float]
    """The log weights to aim for."""
    floors: dict[str, float]
    """Those that are safe to take at once. None is above 0."""


def repair(stats: Stats, adaptive: bool, learning_rate: float) -> Repair:
    largest = stats[_largest(stats)]
    if adaptive and is_surely_a_task(largest):
        return _by_recent_norms(stats)
    if adaptive:
        return _by_peaks(stats, _excess(stats, largest.peak, HUGE_UNDER_ADAM))
    # Under SGD, a small learning rate was evidently chosen for a large gradient.
    usual = max(USUAL_STEP / learning_rate, 1.0) if learning_rate else 1.0
    excess = _excess(stats, largest.peak / usual, HUGE_UNDER_SGD)
    # The larger its steps are already, the less room the rate has for more curvature.
    step = learning_rate * largest.peak * math.exp(-excess)
    margin = max(LEAST_MARGIN, min(step / USUAL_STEP, MOST_MARGIN))
    return _by_peaks(stats, excess, math.log(margin), usual)


def _by_peaks(stats: Stats, excess: float, margin: float = 0.0, usual: float = 1.0) -> Repair:
    by_peaks = corrections(stats)
    logs = log_weights(stats, still_needed(stats, by_peaks), excess, margin)
    logs = still_large(stats, logs, usual)
    return Repair(logs, _floors(logs, log_weights(stats, by_peaks, excess)))


def _by_recent_norms(stats: Stats) -> Repair:
    """Adam bears any weight, so among real tasks a repair may also follow the recent norms."""
    by_peaks, largest = corrections(stats), stats[_largest(stats)]
    excess = _excess(stats, max(largest.peak, largest.norms[-1]), HUGE_UNDER_ADAM)
    wanted = {t: max(c, by_peaks[t]) for t, c in following(stats, by_peaks, excess).items()}
    logs = still_large(stats, log_weights(stats, still_needed(stats, wanted), excess))
    floors = _floors(logs, log_weights(stats, by_peaks, excess))
    # As the gradients fall, Adam's memory of their peak would shrink its steps.
    spread, fallen = max(logs.values()) - min(logs.values()), largest.peak / largest.recent
    growth = min(math.log(min(fallen, MOST_FOLLOWED)), spread)
    return Repair({task: log + growth for task, log in logs.items()}, floors)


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
    """c = beyond(the gap of the peaks, 16)."""
    gaps = _gaps({task: stats[task].peak for task in compared_tasks(stats)})
    return {task: beyond(gap, IN_SCALE) for task, gap in gaps.items()}


def following(stats: Stats, tasks: ByTask, excess: float) -> dict[str, float]:
    """c = the gap of the recent norms, up to s (the gap of the peaks + s log 30).

    The strength s rises from 0 to 1 as min(the gap of the peaks + excess, the widest such gap) goes
    from log 16 to log 48. So a task that is in scale is touched only beside a huge gradient. The
    largest gradient counts with its latest norm if that is higher, so its growth is met at once.
    """
    peak_gaps, largest = _gaps({task: stats[task].peak for task in tasks}), _largest(stats)
    norms = {task: stats[task].recent for task in tasks}
    norms[largest] = max(norms[largest], stats[largest].norms[-1])
    widest = max(peak_gaps.values())

    def most(peak_gap: float) -> float:
        out_of_scale = min(peak_gap + excess, widest) - math.log(IN_SCALE)
        strength = max(0.0, min(out_of_scale / math.log(FAR_OUT / IN_SCALE), 1.0))
        return strength * (peak_gap + strength * math.log(MOST_FOLLOWED))

    return {task: min(gap, most(peak_gaps[task])) for task, gap in _gaps(norms).items()}


def still_needed(stats: Stats, wanted: ByTask) -> dict[str, float]:
    """c <= 2 (the gap of the recent norms - log 2), so a repair ends when its cause has gone."""
    gaps = _gaps({task: stats[task].recent for task in wanted})
    return {t: min(c, max(2 * (gaps[t] - math.log(EVEN)), 0.0)) for t, c in wanted.items()}


def still_large(stats: Stats, logs: ByTask, usual: float = 1.0) -> dict[str, float]:
    """log weight >= -(the widest gap of the recent norms + log(the largest of them / usual)).

    A lowered task lags behind, which keeps its gap wide. So the gap alone would never end a repair.
    """
    norms = [stats[task].recent for task in compared_tasks(stats)]
    least = min(math.log(min(norms) / max(norms)) + math.log(usual / max(norms)), 0.0)
    return {task: max(log, least) for task, log in logs.items()}


def log_weights(
    stats: Stats, wanted: ByTask, excess: float, margin: float = 0.0
) -> dict[str, float]:
    """log weight = c - min(excess, the largest c): a huge gradient is lowered, the rest are raised.

    A term without a correction thus keeps its ratio to the largest. A log weight exceeds 0 only if
    its task and the largest are both surely tasks, and it then stays `margin` short.
    """
    lowered, may_raise = min(excess, max(wanted.values())), is_surely_a_task(stats[_largest(stats)])
    logs = {}
    for task in stats:
        log = wanted.get(task, 0.0) - lowered
        most = max(log - margin, 0.0) if may_raise and is_surely_a_task(stats[task]) else 0.0
        logs[task] = min(log, most)
    return logs


def within_region(stats: Stats, measurement: Measurement, within: float) -> dict[str, float]:
    """For a numeric `within`: MGDA's weights, each clipped to +-log(within) / 2 around their mean.

    MGDA aims for the sum of the unit gradients, and rotates that until every loss falls. A term
    that may be a regulariser is not raised.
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


def _largest(stats: Stats) -> str:
    return max(stats, key=lambda task: stats[task].peak)


def _gaps(norms: ByTask) -> dict[str, float]:
    largest = max(norms.values())
    return {task: math.log(largest / norm) for task, norm in norms.items()}


def _excess(stats: Stats, size: float, tolerance: float) -> float:
    """beyond(log size, tolerance). Where no task has a head, as in a GAN, the tolerance is 100."""
    has_heads = any(map(is_surely_a_task, stats.values()))
    return beyond(math.log(size), tolerance if has_heads else HUGE_WITHOUT_HEADS)


def _floors(logs: ByTask, by_peaks: ByTask) -> dict[str, float]:
    return {task: min(log, by_peaks[task], 0.0) for task, log in logs.items()}
