"""From the tasks' gradients to the rule's weights, and to the report."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from ..descent.measurement import Measurement
from ..graph.parameters import Sharing
from ..passes.base import Comparison
from ..passes.call import Layout
from ..passes.jacobian import Jacobian
from ..passes.losses import LossValues
from ..passes.sharing import find_sharing
from ..passes.totals import gather_totals
from ..passes.ways import WAYS
from ..passes.weighting import ParameterWeights
from ..reporting.report import Report
from ..rules.base import Weights
from ..rules.papers.mgda_weights import extras_of
from .open_step import Solved
from .run import Run, reported_losses


class Found(NamedTuple):
    measurement: Measurement
    losses: LossValues
    sharing: Sharing
    mode: str
    constant: frozenset[str]
    """The tasks whose loss had no graph in any micro-batch of this rank."""


def sharing_of(run: Run, layout: Layout, jacobian: Jacobian) -> Sharing:
    return find_sharing(layout, jacobian, run.goals.adapter.remembers, run.progress.tasks)


def gather(
    run: Run,
    layout: Layout,
    jacobian: Jacobian,
    comparison: Comparison,
    sharing: Sharing,
    mode: str,
) -> Found:
    adapter = run.goals.adapter
    measurement, losses = gather_totals(
        layout,
        jacobian,
        comparison,
        sharing,
        exact_heads=adapter.needs_exact_heads,
        needs_means=run.goals.needs_means,
        averaged_if_scaled=run.options.joint or adapter.remembers,
    )
    if run.goals.untrained:
        measurement = _without_unfit(run, measurement)
    batches = jacobian.micro_batches
    with_graph = {task for each in batches for task in {*each.tasks}.difference(each.constant)}
    return Found(measurement, losses, sharing, mode, frozenset(sharing.tasks) - with_graph)


def _without_unfit(run: Run, measurement: Measurement) -> Measurement:
    """A loss that is only measured must not stop the step. If its gradient is NaN, it has none."""
    sizes = measurement.norms + measurement.head_norms
    non_finite = _non_finite(measurement.named(sizes))
    if not non_finite or not run.goals.untrained.issuperset(non_finite):
        return measurement
    run.advice.on_unfit_validation(non_finite[0])
    unfit = ~sizes.isfinite()
    return dataclasses.replace(
        measurement,
        gram=measurement.gram.masked_fill(unfit[:, None] | unfit, 0),
        head_norms=measurement.head_norms.masked_fill(unfit, 0),
    )


def weigh(run: Run, state: Any, found: Found) -> Solved:
    measurement, tasks = found.measurement, found.measurement.tasks
    sizes = measurement.named(measurement.gram.diagonal() + measurement.head_norms)
    non_finite = _non_finite(sizes)
    if not non_finite:
        weights, state = run.goals.weigh(state, measurement)
        non_finite = _non_finite({task: weights.shared[task] for task in tasks})
    if non_finite:  # a NaN in `.grad` is what makes `step` and a GradScaler skip
        weights = nan_weights(measurement)
    # Merged tasks have one gradient between them, so their sizes say nothing.
    with_gradient = {task for task in tasks if sizes[task]} | ({*run.goals.merged} - found.constant)
    return Solved(
        _report(run, found, weights, non_finite),
        state,
        measurement,
        found.sharing,
        weights,
        for_parameters(weights, found.sharing, tasks),
        with_gradient,
    )


def nan_weights(measurement: Measurement) -> Weights:
    return Weights(dict.fromkeys(measurement.tasks, math.nan))


def report_fields(measurement: Measurement, weights: Weights) -> dict[str, Any]:
    """What only the papers' methods have to report."""
    extras = extras_of(weights)
    scales = [(extras.scales or {}).get(task, 0) for task in measurement.tasks]
    return {
        "_scales": measurement.losses.new_tensor(scales) if extras.scales else None,
        "fallback": extras.fallback,
        "basis": extras.basis,
    }


def _non_finite(values: dict[str, float]) -> tuple[str, ...]:
    return tuple(task for task, value in values.items() if not math.isfinite(value))


def _report(run: Run, found: Found, weights: Weights, non_finite: tuple[str, ...]) -> Report:
    measurement = found.measurement
    merged = run.goals.merged
    tasks, vector = measurement.tasks, measurement.losses.new_tensor
    if merged:  # their gradients were not taken apart, and are nobody's task
        kept = vector([task not in merged for task in tasks])
        measurement = dataclasses.replace(measurement, gram=measurement.gram * kept.outer(kept))
    if run.goals.excluded:
        losses = reported_losses(found.losses, run.goals.excluded)
        measurement = dataclasses.replace(measurement, losses=vector([losses[t] for t in tasks]))
    missing = {*run.progress.tasks} - {*tasks, *merged, *run.goals.untrained}
    has_pair = not missing or int(measurement.gram.diagonal().count_nonzero()) > 1
    return Report._of(
        measurement,
        weights.shared,
        **report_fields(measurement, weights),
        approximate=WAYS[found.mode].is_approximate,
        non_finite=non_finite,
        compared=has_pair and WAYS[found.mode].has_angles,
        mode=found.mode,
    )


def for_parameters(weights: Weights, sharing: Sharing, tasks: Iterable[str]) -> ParameterWeights:
    groups = [(sharing.shared, weights.shared), *extras_of(weights).layers]
    if weights.heads is None:
        return ParameterWeights(groups, weights.shared, weights.shared)
    return ParameterWeights(groups, weights.heads, dict.fromkeys(tasks, 1.0))


def record(run: Run, found: Found, solved: Solved) -> None:
    """Adds this measurement to the open step."""
    run.open.add_measured(solved, found.losses)
    report = run.latest = solved.report
    if not report.non_finite:  # a NaN is in every element
        run.overlapping = found.sharing.overlapping
    run.advice.on_tasks([*run.progress.tasks, *report.tasks], run.goals.setting.priority)
