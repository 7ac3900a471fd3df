"""A measuring step: a backward pass for each task, the rule's weights, and the weighted sum."""

import dataclasses
import functools
from typing import Any

from torch import Tensor

from ..distributed import is_without_sync
from ..passes.backward import Backward
from ..passes.base import MeasuringPasses, Wishes
from ..passes.call import Call
from ..passes.combined_loss import combined_loss, running
from ..passes.gradients import Gradients, add_all
from ..passes.jacobian import Jacobian
from ..passes.memory import naming_the_way_out
from ..passes.ways import UNDER_FSDP2, WAYS
from . import grads, modes, refusals, weighing
from .arguments import Arguments
from .heads.feeding import feed_starved_layers, may_starve_layers
from .run import Run


def measuring_loss(args: Arguments) -> Tensor:
    run = args.run
    step = MeasuringStep(run, modes.with_features(run, args.call, args.accumulate), args.accumulate)
    return combined_loss(
        step, in_order=args.ranks.replicated and not run.goals.adapter.weighs_shared_only
    )


class MeasuringStep:
    def __init__(self, run: Run, call: Call, accumulate: bool = False) -> None:
        self.run, self.call, self.mode = run, call, modes.choose(run, call, accumulate)
        self.stores = accumulate and not run.options.joint  # joint micro-batches need no flag
        """Whether more micro-batches follow, so that this one only adds to the Jacobian."""
        self.passes, self.check = self._plan(), run.checks_left > 0
        # FSDP2 is made to reduce every pass of ours, so only DDP's gradients can stay local.
        self.unsynced = call.ranks.replicated and is_without_sync(call.params.tensors)
        self.reports_only = run.goals.reports_only and run.options.joint

    def _plan(self) -> MeasuringPasses:
        run = self.run
        stored = frozenset(run.open.jacobian.columns if run.open.jacobian else ())
        wishes = Wishes(
            self.mode.tasks_per_pass, self.mode.buckets, run.buffers, stored, self.stores
        )
        ways = UNDER_FSDP2 if self.call.ranks.sharded else WAYS
        return ways[self.mode.name](self.call, wishes)

    def inputs(self) -> list[Tensor]:
        return [self.call.tasks.vector] if self.reports_only else self.passes.inputs()

    def backward(self, scale: Tensor, keep_graph: bool) -> Gradients:
        run, passes = self.run, self.passes
        if run.goals.adapter.weighs_shared_only:
            run.advice.on_parameters_outside(self.call, passes.reached_by_several)
        with (
            naming_the_way_out(self.call),
            running(passes, scale, keep_graph, self.check) as backward,
        ):
            run.checks_left -= 1
            run.passes_communicate |= backward.communicates
            gradients = self._store(backward) if self.stores else self._solve(backward)
        if gradients is None:
            gradients = self._on_the_parameters(scale)
        if self.reports_only:  # the plain sum's own backward pass follows, so no bit differs
            losses = self.call.tasks.vector
            return Gradients(outside={id(losses): scale.expand(len(losses))})
        return gradients

    def _solve(self, backward: Backward) -> Gradients | None:
        """None if these passes cannot compare the tasks."""
        run, call, passes = self.run, self.call, self.passes
        step = run.enter_backward(call.params.tensors, may_wait=True, unsynced=self.unsynced)

        # 1. Run a backward pass for each task, adding to any earlier micro-batches' gradients.
        jacobian, state, in_grad = self._earlier_micro_batches()
        jacobian = self._measure(backward, jacobian)

        # 2. Settle the tasks' order and the shared parameters, alike on every rank.
        sharing = weighing.sharing_of(run, call, jacobian)
        jacobian = jacobian.in_order(sharing.tasks)

        # 3. Bring the gradients' inner products (the Gram matrix) and the losses to the CPU.
        comparison = passes.compare(jacobian, sharing)
        found = weighing.gather(run, call, jacobian, comparison, sharing, self.mode.name)
        if not passes.can_trust(sharing, found.measurement.gram):
            return None

        # 4. Ask the rule for the weights, and add the gradients up with them.
        solved = weighing.weigh(run, state, found)
        if may_starve_layers(found, solved):
            backward = dataclasses.replace(backward, keep_graph=True)
            gradients = passes.apply(backward, jacobian, solved.by_parameter)
            columns = functools.partial(passes.with_columns, backward, jacobian)
            sums, unseen = gradients.parameters, passes.unseen(jacobian)
            solved = feed_starved_layers(run, call, found, solved, sums, columns, unseen)
        else:
            gradients = passes.apply(backward, jacobian, solved.by_parameter)

        # 5. Leave the results in the open step. Joint micro-batches add only the change to `.grad`.
        weighing.record(run, found, solved)
        if run.options.joint and passes.keeps_gradients:
            step.keep(jacobian)
        if not passes.sees_every_nan:
            step.mark_unchecked()
        add_all(gradients.parameters, {position: -g for position, g in in_grad.items()})
        if call.graph.ddp_outputs:
            grads.add_where_unused(call, gradients.parameters)
        return gradients

    def _store(self, backward: Backward) -> Gradients:
        step = self.run.open
        jacobian = self._measure(backward, step.take_jacobian() or Jacobian(sums_outside=True))
        step.store(jacobian)
        return Gradients(outside=jacobian.summed_outside())

    def _earlier_micro_batches(self) -> tuple[Jacobian, Any, dict[int, Tensor]]:
        """The Jacobian to add to, the rule's state to start from, and what `.grad` has already."""
        run, step = self.run, self.run.open
        if not (step.jacobian and self.passes.keeps_gradients):
            if run.options.joint and step.solved:
                run.advice.on_separate_micro_batches()
            state = step.solved.state if step.solved else run.progress.state
            return Jacobian(sums_outside=run.goals.adapter.weighs_shared_only), state, {}
        refusals.check_all_stored(self.passes.reachable(), self.call.params.tensors, step.jacobian)
        jacobian = step.take_jacobian()
        assert jacobian is not None
        if not step.solved:
            return jacobian, run.progress.state, {}
        return jacobian, run.progress.state, jacobian.weighted_sums(step.solved.by_parameter)

    def _measure(self, backward: Backward, jacobian: Jacobian) -> Jacobian:
        jacobian.may_share_partly = self.call.graph.may_share_partly()
        with backward.telling_of_failure():
            return self.passes.measure(backward, jacobian)

    def _on_the_parameters(self, scale: Tensor) -> Gradients:
        """Measures on the tasks' whole gradients, as the cheaper way has failed."""
        run, graph = self.run, self.call.graph
        run.failed_ways.add(self.mode.name)
        if graph.features and not (graph.cut and run.options.mode.name == "auto"):  # the user's
            run.advice.on_unusable_features()
        run.checks_left += 1
        call, more = self.passes.second_try()
        return MeasuringStep(run, call).backward(scale, keep_graph=True) | more
