"""A measuring step: a backward pass for each task, the rule's weights, and the weighted sum."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..descent.measurement import Measurement
from ..distributed import Ranks
from ..graph.parameters import Parameters, Sharing
from ..graph.tasks import Tasks
from ..graph.trunk import split_at_features
from ..graph.walk import Graph
from ..passes.backward import Backward
from ..passes.base import Comparison, MeasuringPasses
from ..passes.batch import Batch, Layout
from ..passes.combined_loss import combined_loss, running
from ..passes.exact import ExactPasses, compare_exactly
from ..passes.features import FeaturePasses
from ..passes.gradients import Gradients, add_all
from ..passes.jacobian import Jacobian
from ..passes.sharded import ShardedFeaturePasses
from ..passes.sharing import find_sharing
from ..passes.sketched import SketchedPasses
from ..passes.starved import find_starved, may_starve, parts_to_solve
from ..passes.totals import gather_totals, measured_losses
from ..passes.weighting import ParameterWeights
from ..reporting.report import Report
from ..rules.base import Weights
from . import modes, refusals
from .run import Run, Solved


def measuring_loss(
    run: Run,
    params: list[Tensor],
    ranks: Ranks,
    tasks: Tasks,
    features: list[Tensor],
    accumulate: bool,
) -> Tensor:
    batch = modes.with_features(run, read_batch(run, params, ranks, tasks, features), accumulate)
    step = MeasuringStep(run, batch, accumulate)
    may_overlap = ranks.size > 1 and not ranks.shards and not run.goals.sums_outside
    return combined_loss(step, in_order=may_overlap)


def read_batch(
    run: Run, params: list[Tensor], ranks: Ranks, tasks: Tasks, features: list[Tensor]
) -> Batch:
    refusals.check_features_are_computed(features)
    held = Parameters(params, run.options.shared_params)
    tasks = tasks.with_one_gradient_for(run.goals.fixed)  # they all take the same weight
    batch = Batch(held, ranks, run.overlapping, tasks, Graph(tasks.vector, features))
    refusals.check_batch(batch, run.options)
    run.advice.on_batch(batch)
    return batch


class MeasuringStep:
    def __init__(self, run: Run, batch: Batch, accumulate: bool = False) -> None:
        self.run, self.batch, self.mode = run, batch, modes.choose(run, batch, accumulate)
        self.stores = accumulate and not run.options.joint  # joint micro-batches need no flag
        """Whether more micro-batches follow, so that this one only adds to the Jacobian."""
        self.passes, self.check = self._plan(), run.checks_left > 0
        self.only_looks = run.goals.only_looks and run.options.joint

    def _plan(self) -> MeasuringPasses:
        run, batch, options = self.run, self.batch, self.run.options
        in_a_pass = options.tasks_in_a_pass if "batched" in (self.mode, options.mode) else 0
        if self.mode == "features":
            split = split_at_features(batch.graph)
            refusals.check_split(batch, split)
            at_features = ShardedFeaturePasses if batch.ranks.shards else FeaturePasses
            return at_features(batch, split, in_a_pass)
        if self.mode == "sketch":
            return SketchedPasses(batch, options.buckets)
        stored = frozenset(run.open.jacobian.columns if run.open.jacobian else ())
        return ExactPasses(batch, run.buffers, stored, self.stores, in_a_pass)

    def inputs(self) -> list[Tensor]:
        return [self.batch.tasks.vector] if self.only_looks else self.passes.inputs()

    def backward(self, scale: Tensor, keep_graph: bool) -> Gradients:
        if self.run.goals.sums_outside:
            reach = (
                self.passes.split if isinstance(self.passes, FeaturePasses) else self.batch.graph
            )
            self.run.advice.on_measuring(self.batch, reach.reached_by_several)
        with running(self.passes, scale, keep_graph, self.check) as backward:
            self.run.checks_left -= 1
            self.run.passes_communicate |= backward.communicates
            gradients = self._store(backward) if self.stores else self._solve(backward)
        gradients = self._on_the_parameters(scale) if gradients is None else gradients
        if self.only_looks:  # the plain sum's own backward pass follows, so that not a bit differs
            losses = self.batch.tasks.vector
            return Gradients(outside={id(losses): scale.expand(len(losses))})
        return gradients

    def _store(self, backward: Backward) -> Gradients:
        step = self.run.open
        jacobian, step.jacobian = step.jacobian or Jacobian(sums_outside=True), None
        step.jacobian, step.solved, step.joint = self._measure(backward, jacobian), None, True
        return Gradients(outside=jacobian.summed_outside())

    def _solve(self, backward: Backward) -> Gradients | None:
        """None if these passes cannot compare the tasks."""
        run, batch, passes = self.run, self.batch, self.passes
        step = run.enter_backward(batch.params.tensors, may_wait=True)

        # 1. Run a backward pass for each task, adding to any earlier micro-batches' gradients.
        jacobian, state, in_grad = self._earlier_micro_batches()
        jacobian = self._measure(backward, jacobian)

        # 2. Settle the tasks' order and the shared parameters, alike on every rank.
        sharing = find_sharing(batch, jacobian, keep_shared=run.goals.remembers)
        jacobian = jacobian.in_order(sharing.tasks)

        # 3. Bring the gradients' inner products (the Gram matrix) and the losses to the CPU.
        found = _gather(run, batch, jacobian, passes.compare(jacobian, sharing), sharing, self.mode)
        if not passes.can_trust(sharing, found.measurement.gram):
            return None

        # 4. Ask the rule for the weights, and add the gradients up with them.
        solved = weigh(run, state, found)
        starving = _may_starve(found, solved)
        backward = dataclasses.replace(backward, keep_graph=backward.keep_graph or starving)
        gradients = passes.apply(backward, jacobian, solved.weights)

        # 5. If that leaves a layer without any gradient, solve again for the tasks that reach it.
        sums, unseen = gradients.parameters, passes.unseen(jacobian)
        if starving and (starved := find_starved(batch, sums, sharing.shared, unseen)):
            columns = passes.with_columns(backward, jacobian, frozenset(starved))
            solved = _feed(run, batch, columns, found, solved, sums, starved)

        # 6. Leave the results in the open step. Joint micro-batches add only the change to `.grad`.
        _note(run, found, solved)
        if run.options.joint and isinstance(passes, ExactPasses):
            step.jacobian, step.joint = jacobian, True
        # With features, a NaN may first appear in the trunk, after the tasks were compared.
        step.unchecked |= isinstance(passes, FeaturePasses)
        add_all(sums, {position: -gradient for position, gradient in in_grad.items()})
        return gradients

    def _earlier_micro_batches(self) -> tuple[Jacobian, Any, dict[int, Tensor]]:
        """The Jacobian to add to, the rule's state to start from, and what `.grad` has already."""
        run, step = self.run, self.run.open
        if not (step.jacobian and isinstance(self.passes, ExactPasses)):
            if run.options.joint and step.solved:
                run.advice.on_separate_micro_batches()
            state = step.solved.state if step.solved else run.progress.state
            return Jacobian(sums_outside=run.goals.sums_outside), state, {}
        refusals.check_all_stored(self.passes.inputs(), self.batch.params.tensors, step.jacobian)
        jacobian, step.jacobian = step.jacobian, None
        if not step.solved:
            return jacobian, run.progress.state, {}
        step.losses.pop()  # this measurement will include them
        return jacobian, run.progress.state, jacobian.weighted_sums(step.solved.weights)

    def _measure(self, backward: Backward, jacobian: Jacobian) -> Jacobian:
        jacobian.may_share_partly = self.batch.graph.may_share_partly()
        with backward.telling_of_failure():
            return self.passes.measure(backward, jacobian)

    def _on_the_parameters(self, scale: Tensor) -> Gradients:
        """In place of features at which the tasks could not be compared."""
        assert isinstance(self.passes, FeaturePasses)
        if self.run.options.mode != "auto" or not self.batch.graph.cut:  # the user asked for them
            self.run.advice.on_unusable_features()
        self.run.checks_left += 1
        whole = dataclasses.replace(self.batch, graph=Graph(self.batch.tasks.vector))
        return MeasuringStep(self.run, whole).backward(scale, True) | self.passes.idle_features()


class Found(NamedTuple):
    measurement: Measurement
    scale: float
    """The incoming gradient, which has been divided out of it."""
    sharing: Sharing
    mode: str


def _gather(
    run: Run,
    layout: Layout,
    jacobian: Jacobian,
    comparison: Comparison,
    sharing: Sharing,
    mode: str,
    averaged: bool = False,
) -> Found:
    totals = gather_totals(
        *(layout, jacobian, comparison, sharing),
        exact_heads=run.goals.needs_exact_heads,
        averaged=averaged,
        averaged_if_scaled=run.options.joint or run.goals.remembers,
    )
    return Found(*totals, sharing, mode)


def weigh(run: Run, state: Any, found: Found) -> Solved:
    measurement, tasks = found.measurement, found.measurement.tasks
    unfit = _non_finite(measurement.named(measurement.gram.diagonal() + measurement.head_norms))
    if not unfit:
        weights, state = run.goals.weigh(state, measurement)
        unfit = _non_finite({task: weights.shared[task] for task in tasks})
    if unfit:  # a NaN in `.grad` is what makes `step` and a GradScaler skip
        weights = Weights(dict.fromkeys(tasks, math.nan))
    report = _report(run, measurement, weights, mode=found.mode, non_finite=unfit)
    with_heads = [task for task, norm in measurement.named(measurement.head_norms).items() if norm]
    spread = for_parameters(weights, found.sharing, tasks)
    return Solved(report, state, found.sharing, spread, weights, with_heads)


def _non_finite(values: dict[str, float]) -> tuple[str, ...]:
    return tuple(task for task, value in values.items() if not math.isfinite(value))


def _report(run: Run, measurement: Measurement, weights: Weights, **fields: Any) -> Report:
    if given := weights._scales:
        fields["_scales"] = measurement.losses.new_tensor(
            [given.get(t, 0) for t in measurement.tasks]
        )
    if fixed := run.goals.fixed:  # their gradients were not taken apart, and are nobody's task
        kept = measurement.gram.new_tensor([task not in fixed for task in measurement.tasks])
        measurement = dataclasses.replace(measurement, gram=measurement.gram * kept.outer(kept))
    fields["approximate"] = fields["mode"] == "sketch"
    missing = {*run.progress.tasks} - {*measurement.tasks, *fixed}
    fields["compared"] = not missing or int(measurement.gram.diagonal().count_nonzero()) > 1
    return Report._of(measurement, weights.shared, fallback=weights._fallback, **fields)


def for_parameters(weights: Weights, sharing: Sharing, tasks: Iterable[str]) -> ParameterWeights:
    groups = [(sharing.shared, weights.shared), *weights._parts]
    if weights.heads is None:
        return ParameterWeights(groups, weights.shared, weights.shared)
    return ParameterWeights(groups, weights.heads, dict.fromkeys(tasks, 1.0))


def _may_starve(found: Found, solved: Solved) -> bool:
    """In an ordinary weighted sum, a weight of zero means just that."""
    weights = solved.weights
    apart = weights.heads is not weights.shared
    return apart and may_starve(found.sharing, found.measurement, weights.shared)


def _feed(
    run: Run,
    layout: Layout,
    jacobian: Jacobian,
    found: Found,
    solved: Solved,
    sums: dict[int, Tensor],
    starved: list[int],
) -> Solved:
    """Puts gradients for the starved parameters in `sums`."""
    for part in parts_to_solve(layout, jacobian, found.measurement, found.scale, starved):
        own, state = run.goals.weigh_part(solved.state, part, solved.weights.shared)
        groups = [*solved.weights.groups, (frozenset(part.shared), own)]
        solved = solved._replace(state=state, weights=solved.weights._replace(groups=groups))
        sums |= jacobian.weighted_sums(solved.weights, jacobian.columns.keys() & part.shared)
        if still := find_starved(layout, sums, part.shared):
            solved = _feed(
                run, layout, jacobian, found._replace(measurement=part), solved, sums, still
            )
    return solved


def _note(run: Run, found: Found, solved: Solved) -> None:
    step, report = run.open, solved.report
    step.solved, step.weights, run.latest = solved, solved.chosen, report
    step.losses.append(measured_losses(found.measurement, found.scale))
    step.suspects.update(report.non_finite)
    if not report.non_finite:  # a NaN is in every element
        run.overlapping = found.sharing.overlapping
    run.advice.on_tasks([*run.progress.tasks, *report.tasks], run.goals.priority)


# Micro-batches that were stored, and that no later `combine` has closed.


@torch.no_grad()
def measure_stored(run: Run, layout: Layout, averaged: bool = False) -> tuple[Jacobian, Found]:
    jacobian, run.open.jacobian = run.open.jacobian, None
    assert jacobian is not None
    sharing = find_sharing(layout, jacobian, keep_shared=run.goals.remembers)
    jacobian = jacobian.in_order(sharing.tasks)
    comparison = compare_exactly(layout, jacobian, sharing)
    mode = "batched" if run.options.mode == "batched" else "exact"
    return jacobian, _gather(run, layout, jacobian, comparison, sharing, mode, averaged)


@torch.no_grad()
def solve_stored(run: Run, layout: Layout) -> tuple[dict[int, Tensor], Sharing]:
    """The parameters' gradients, by position."""
    jacobian, found = measure_stored(run, layout)
    solved = weigh(run, run.progress.state, found)
    sums = jacobian.weighted_sums(solved.weights)
    if _may_starve(found, solved) and (starved := find_starved(layout, sums, found.sharing.shared)):
        solved = _feed(run, layout, jacobian, found, solved, sums, starved)
    _note(run, found, solved)
    return sums, found.sharing
