"""A measuring step: a backward pass for each task, the rule's weights, and the weighted sum."""

import dataclasses
import functools
from typing import Any

from torch import Tensor

from ..distributed import is_without_sync
from ..graph.trunk import split_at_features
from ..graph.walk import Graph
from ..passes.backward import Backward
from ..passes.base import MeasuringPasses
from ..passes.call import Call
from ..passes.combined_loss import combined_loss, running
from ..passes.exact import ExactPasses
from ..passes.features import FeaturePasses
from ..passes.gradients import Gradients, add_all
from ..passes.jacobian import Jacobian
from ..passes.memory import naming_the_way_out
from ..passes.norms import NormPasses
from ..passes.sharded import ShardedFeaturePasses
from ..passes.sketched import SketchedPasses
from . import grads, modes, refusals, weighing
from .arguments import Arguments
from .options import buckets_of
from .run import Run
from .starved import feed_starved_layers, may_starve_layers


def measuring_loss(args: Arguments) -> Tensor:
    run = args.run
    step = MeasuringStep(run, modes.with_features(run, args.call, args.accumulate), args.accumulate)
    return combined_loss(step, in_order=args.ranks.replicated and not run.goals.traits.is_older)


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
        run, call, mode = self.run, self.call, self.mode
        if mode.name == "features":
            split = split_at_features(call.graph)
            refusals.check_split(call, split)
            at_features = ShardedFeaturePasses if call.ranks.sharded else FeaturePasses
            return at_features(call, split, mode.tasks_per_pass)
        if mode.name == "norms":
            return NormPasses(call)
        if mode.name == "sketch":
            return SketchedPasses(call, buckets_of(mode))
        stored = frozenset(run.open.jacobian.columns if run.open.jacobian else ())
        return ExactPasses(call, run.buffers, stored, self.stores, mode.tasks_per_pass)

    def inputs(self) -> list[Tensor]:
        return [self.call.tasks.vector] if self.reports_only else self.passes.inputs()

    def backward(self, scale: Tensor, keep_graph: bool) -> Gradients:
        run, passes = self.run, self.passes
        if run.goals.traits.is_older:
            reach = passes.split if isinstance(passes, FeaturePasses) else self.call.graph
            run.advice.on_parameters_outside(self.call, reach.reached_by_several)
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
        step = run.enter_backward(call.params.tensors, may_wait=True)
        step.unsynced = self.unsynced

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
        if run.options.joint and isinstance(passes, ExactPasses):
            step.jacobian, step.joint = jacobian, True
        # With features, a NaN may first appear in the trunk, after the tasks were compared.
        step.unchecked |= isinstance(passes, FeaturePasses)
        add_all(gradients.parameters, {position: -g for position, g in in_grad.items()})
        if call.graph.ddp_outputs:
            grads.add_where_unused(call, gradients.parameters)
        return gradients

    def _store(self, backward: Backward) -> Gradients:
        step = self.run.open
        jacobian, step.jacobian = step.jacobian or Jacobian(sums_outside=True), None
        step.jacobian, step.solved, step.joint = self._measure(backward, jacobian), None, True
        return Gradients(outside=jacobian.summed_outside())

    def _earlier_micro_batches(self) -> tuple[Jacobian, Any, dict[int, Tensor]]:
        """The Jacobian to add to, the rule's state to start from, and what `.grad` has already."""
        run, step = self.run, self.run.open
        if not (step.jacobian and isinstance(self.passes, ExactPasses)):
            if run.options.joint and step.solved:
                run.advice.on_separate_micro_batches()
            state = step.solved.state if step.solved else run.progress.state
            return Jacobian(sums_outside=run.goals.traits.is_older), state, {}
        refusals.check_all_stored(self.passes.reachable(), self.call.params.tensors, step.jacobian)
        jacobian, step.jacobian = step.jacobian, None
        if not step.solved:
            return jacobian, run.progress.state, {}
        step.losses.pop()  # this measurement will include them
        return jacobian, run.progress.state, jacobian.weighted_sums(step.solved.by_parameter)

    def _measure(self, backward: Backward, jacobian: Jacobian) -> Jacobian:
        jacobian.may_share_partly = self.call.graph.may_share_partly()
        with backward.telling_of_failure():
            return self.passes.measure(backward, jacobian)

    def _on_the_parameters(self, scale: Tensor) -> Gradients:
        """Measures on the tasks' whole gradients, as the cheaper way has failed."""
        if isinstance(self.passes, NormPasses):
            self.run.has_second_derivative = False
            return MeasuringStep(self.run, self.call).backward(scale, keep_graph=True)
        assert isinstance(self.passes, FeaturePasses)
        if self.run.options.mode.name != "auto" or not self.call.graph.cut:  # the user's features
            self.run.advice.on_unusable_features()
        self.run.checks_left += 1
        whole = dataclasses.replace(self.call, graph=Graph(self.call.tasks.vector))
        return MeasuringStep(self.run, whole).backward(scale, True) | self.passes.idle_features()
