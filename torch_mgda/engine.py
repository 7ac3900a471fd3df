"""Follows a step from its first `combine` to its `step()`, and keeps what lasts beyond it."""

import dataclasses
from functools import partial

import torch
from torch import Tensor

from . import grads, internals, refusals
from .advice import Advice
from .combined_loss import combined_loss, run_passes
from .descent.holding import Held
from .descent.priority import Priority, read_priority
from .descent.report import Report
from .descent.weights import remember_losses
from .distributed import Ranks, find_ddp_wrappers
from .graph.tasks import Losses, Tasks, read_losses
from .graph.walk import Graph
from .host import Readback
from .options import Options, Tensors, read_tensors
from .passes.backward import Backward
from .passes.base import HoldingPasses, MeasuringPasses
from .passes.batch import Batch
from .passes.buffers import JacobianBuffers
from .passes.exact import ExactPasses, StoredPasses
from .passes.features import FeaturePasses
from .passes.gradients import Gradients, add_all
from .passes.jacobian import Jacobian
from .passes.loss_log import held_entry, measured_entry, step_losses
from .planning import (
    holding_needs_features,
    plan_holding,
    plan_measuring,
    read_batch,
    weights_to_hold,
)
from .state import OpenStep, State
from .step import Step, take_step

# On this many measuring passes at the start, the backward functions are tested.
CHECKED_STEPS = 2


class Engine:
    def __init__(self, options: Options, state: State | None = None) -> None:
        self.options, self._state = options, state or State()
        self._buffers = JacobianBuffers()
        self._closed: tuple[OpenStep, Options, Readback | None] | None = None
        self._advice = Advice()
        self._checks_left = CHECKED_STEPS
        self._looked_for_ddp = False

    @property
    def state(self) -> State:
        """The last step is booked only now, when its losses have had time to reach the CPU."""
        if self._closed is not None:
            (step, options, skipped), self._closed = self._closed, None
            if not (skipped and any(skipped.get())):
                self._state.book(step, options)
        return self._state

    @state.setter
    def state(self, state: State) -> None:
        self._state, self._closed = state, None

    @property
    def report(self) -> Report | None:
        if callable(self._state.report):
            self._state.report = self._state.report()
        return self._state.report

    def set_priority(self, priority: Priority | None) -> None:
        rule = dataclasses.replace(self.options.rule, priority=read_priority(priority))
        self.options = dataclasses.replace(self.options, rule=rule)
        self._state.priority_was_set = True

    # Before the backward pass.

    def combine(
        self, params: list[Tensor], losses: Losses, features: Tensors | None, accumulate: bool
    ) -> Tensor:
        tasks, options = read_losses(losses), self.options
        if not torch.is_grad_enabled():
            return tasks.vector.sum()
        state, ranks = self.state, Ranks(options.process_group, params)
        if ranks.size > 1 and not self._looked_for_ddp:
            self._looked_for_ddp = True
            find_ddp_wrappers()
        points = read_tensors("features", features)
        if accumulate or state.open_step.stored:
            refusals.check_accumulation(points, options)
        held = weights_to_hold(options, state, points)
        new_task = held is not None and state.memory.lacks_any(tasks.differentiable())
        holds = held is not None and not (new_task and ranks.size == 1)
        if holds and not holding_needs_features(state):
            batch = read_batch(options, state, params, ranks, tasks, [])
        else:
            batch = read_batch(options, state, params, ranks, tasks, points)
        self._advice.on_batch(batch)

        if held and holds:
            holding = plan_holding(options.rule, state, batch, held)
            joint = accumulate or (options.joint and not points and not options.sketch)
            # The ranks find out only in the backward pass whether they all have the new task.
            instead = self._plan_measuring(batch) if new_task else None
            return combined_loss(holding, partial(self._hold, holding, held, joint, instead))
        stores = accumulate and not options.joint  # joint micro-batches need no flag
        passes = self._plan_measuring(batch, stores)
        run = partial(self._store if stores else self._measure, passes)
        return combined_loss(passes, run, check=self._checks_left > 0)

    def _plan_measuring(self, batch: Batch, stores: bool = False) -> MeasuringPasses:
        passes = plan_measuring(self.options, self.state, batch, self._buffers, stores)
        several = passes.split if isinstance(passes, FeaturePasses) else batch.graph
        self._advice.on_measuring(batch, several.reached_by_several)
        return passes

    # Within it.

    def _hold(
        self,
        passes: HoldingPasses,
        held: Held,
        joint: bool,
        instead: MeasuringPasses | None,
        backward: Backward,
    ) -> Gradients:
        params, age = passes.batch.params.tensors, self.state.memory.schedule.age
        entry = held_entry(backward, list(held.tasks), new_task=instead is not None)
        if instead is not None and entry.ranks_with_new_task == 1:
            return run_passes(instead, partial(self._measure, instead), backward.scale, True)
        step = self._open_step(params, may_wait=params[0].is_cpu)
        self._buffers.release()
        gradients = passes.run(backward)
        step.losses.append(entry)
        step.unchecked, step.joint = True, step.joint or joint
        weights, entries = passes.weighting.shared, tuple(step.losses)
        self._state.report = lambda: held.report_for(weights, step_losses(entries, step.joint), age)
        return gradients

    def _store(self, passes: MeasuringPasses, backward: Backward) -> Gradients:
        step = self.state.open_step
        step.jacobian = passes.measure(backward, self._take_jacobian())
        step.measured, step.joint = None, True
        self._checks_left -= 1
        return Gradients(outside=step.jacobian.outside)

    def _measure(self, passes: MeasuringPasses, backward: Backward) -> Gradients:
        step = self._open_step(passes.batch.params.tensors, may_wait=True)
        self._checks_left -= 1
        if not isinstance(passes, ExactPasses):
            if self.options.joint and step.measured:
                self._advice.on_separate_micro_batches()
            return self._measure_alone(passes, backward)
        if step.jacobian:
            refusals.check_all_stored(passes.inputs(), passes.batch.params.tensors, step.jacobian)
        # Joint micro-batches: solve for the total so far, and add only the change to `.grad`.
        in_grad: dict[int, Tensor] = {}
        if step.jacobian and step.measured:
            in_grad = step.jacobian.weighted_sums(step.measured.weighting)
            step.losses.pop()
        solved = self._solve(passes, backward, self._take_jacobian())
        assert solved is not None
        if self.options.joint:
            step.jacobian, step.joint = solved.jacobian, True
        add_all(solved.gradients.parameters, {p: -gradient for p, gradient in in_grad.items()})
        return solved.gradients

    def _measure_alone(self, passes: MeasuringPasses, backward: Backward) -> Gradients:
        """For the modes that cannot join micro-batches."""
        if solved := self._solve(passes, backward, Jacobian()):
            return solved.gradients
        assert isinstance(passes, FeaturePasses)
        self._advice.on_unusable_features()
        whole = dataclasses.replace(passes.batch, graph=Graph(passes.batch.tasks.vector))
        exact = plan_measuring(self.options, self.state, whole, self._buffers, False)
        run, check = partial(self._measure_alone, exact), self._checks_left >= 0
        return run_passes(exact, run, backward.scale, True, check) | passes.idle_features()

    def _open_step(self, params: list[Tensor], may_wait: bool) -> OpenStep:
        """Starts a new one if `.grad` was cleared behind our back, as by `model.zero_grad()`."""
        step, now = self.state.open_step, internals.backward_id()
        # Within one backward pass of the user's, nothing has reached `.grad` yet.
        if step.losses and not step.stored and step.backward_id != now:
            given = step.jacobian.columns if step.jacobian else ()
            if grads.are_cleared(params, given, may_wait):
                self.discard_step()
        self._state.open_step.backward_id = now
        return self._state.open_step

    def _take_jacobian(self) -> Jacobian:
        step = self.state.open_step
        jacobian, step.jacobian = step.jacobian or Jacobian(), None
        return jacobian

    def _solve(self, passes: MeasuringPasses, backward: Backward, earlier: Jacobian) -> Step | None:
        state, options = self.state, self.options
        earlier.scales_average = options.joint or options.rule.uses_levels
        solved = take_step(passes, backward, earlier, options.rule, state.past)
        if solved is None:
            return None
        measurement, report = solved.measured.measurement, solved.measured.weights.report
        state.report = report
        state.passes_communicate |= backward.communicates
        state.previous_losses = remember_losses(options.rule, measurement, state.previous_losses)
        if not report.non_finite:  # a NaN is in every element
            state.overlapping = solved.measured.sharing.overlapping
        step = state.open_step
        step.measured = solved.measured
        if options.remembers:
            step.losses.append(measured_entry(measurement))
        step.suspects.update(report.non_finite)
        # With features, a NaN may first appear in the trunk, after the tasks were compared.
        step.unchecked |= isinstance(passes, FeaturePasses)
        self._advice.on_tasks([*state.memory.levels, *report.tasks], options.rule.priority)
        return solved

    # After it.

    def store(self, params: list[Tensor], tasks: Tasks) -> None:
        """Adds the tasks' gradients to the stored ones, without touching `.grad`."""
        ranks = Ranks(self.options.process_group, params)
        batch = read_batch(self.options, self.state, params, ranks, tasks, [])
        passes = plan_measuring(self.options, self.state, batch, self._buffers, accumulate=True)
        with torch.no_grad():
            run_passes(
                passes,
                partial(self._store, passes),
                tasks.vector.new_ones(()),
                check=self._checks_left > 0,
            )

    @torch.no_grad()
    def solve_stored(self, params: list[Tensor], mean: bool = False) -> Step:
        """With `mean`, the report is about the mean of the micro-batches, and not their sum."""
        ranks = Ranks(self.options.process_group, params)
        batch = read_batch(self.options, self.state, params, ranks, read_losses([0.0]), [])
        stored = dataclasses.replace(self._take_jacobian(), mean=mean)
        solved = self._solve(
            StoredPasses(batch, self._buffers), Backward(batch, torch.ones(())), stored
        )
        assert solved is not None
        return solved

    def flush(self, params: list[Tensor]) -> None:
        """Solves for any micro-batches that `accumulate=True` stored, and adds that to `.grad`."""
        if stored := self._state.open_step.stored:
            refusals.check_unscaled(stored)
            solved, ranks = self.solve_stored(params), Ranks(self.options.process_group, params)
            grads.add_to(params, solved.gradients.parameters, solved.measured.sharing, ranks)

    def non_finite(self, params: list[Tensor]) -> Tensor | None:
        """A flag on the device, set if `.grad` has a NaN or an infinity. None if it cannot have."""
        step = self._state.open_step
        if not (step.suspects or step.unchecked):
            return None
        return grads.non_finite(params, Ranks(self.options.process_group, params))

    def suspects(self) -> list[str]:
        """The tasks that are known to have had a non-finite gradient in this step."""
        return sorted(self._state.open_step.suspects)

    def close_step(self, skipped: Tensor | None = None) -> None:
        """The wrapped optimizer has stepped, unless the flag `skipped` held it back."""
        step = self.state.open_step
        self._advice.on_step(combined=step.backward_id is not None or step.is_measuring)
        step.jacobian = None
        if step.losses:
            self._closed = step, self.options, None if skipped is None else Readback(skipped)
        self.discard_step()

    def discard_step(self) -> None:
        self._state.open_step = OpenStep()
