"""Plans each call of `combine`, and keeps what lasts from one call to the next."""

import dataclasses
import warnings

import torch
from torch import Tensor

from . import refusals
from .combined_loss import combined_loss, run_passes
from .descent.report import Report
from .descent.weights import remember_losses
from .distributed import Ranks, like_parameter
from .graph.parameters import Parameters
from .graph.tasks import Losses, Tasks, read_losses
from .graph.trunk import split_at_features
from .graph.walk import Graph
from .options import Options, Tensors, read_tensors
from .passes.backward import Backward
from .passes.base import Passes
from .passes.batch import Batch
from .passes.buffers import JacobianBuffers
from .passes.exact import ExactPasses, StoredPasses
from .passes.features import FeaturePasses
from .passes.gradients import Gradients, add
from .passes.jacobian import Jacobian
from .passes.sharded import ShardedFeaturePasses
from .passes.sketched import SketchedPasses
from .step import Step, take_step


@dataclasses.dataclass
class State:
    previous_losses: dict[str, float] = dataclasses.field(default_factory=dict)
    """For `normalize="decrease"`."""
    report: Report | None = None
    accumulated: Jacobian | None = None
    """The micro-batches of `accumulate=True`."""
    suspects: set[str] = dataclasses.field(default_factory=set)
    """The tasks that may have made `.grad` non-finite since the last step."""


class Engine:
    def __init__(self, options: Options, state: State | None = None) -> None:
        self.options, self.state = options, state or State()
        self._buffers = JacobianBuffers()

    def combine(
        self, params: list[Tensor], losses: Losses, features: Tensors | None, accumulate: bool
    ) -> Tensor:
        tasks = read_losses(losses)
        if not torch.is_grad_enabled():
            return tasks.vector.sum()
        passes = self._plan(params, tasks, read_tensors("features", features), accumulate)
        if not passes.batch.graph.roots and passes.batch.ranks.size == 1:
            warnings.warn("Every loss is a constant: this batch has no gradient.", stacklevel=4)
        run = self._store if accumulate else self._close
        return combined_loss(passes, lambda backward: run(passes, backward))

    def store(self, params: list[Tensor], losses: Losses) -> None:
        """Adds the tasks' gradients to the accumulated ones, without touching `.grad`."""
        tasks = read_losses(losses)
        passes = self._plan(params, tasks, [], accumulate=True)
        with torch.no_grad():
            run_passes(passes, lambda b: self._store(passes, b), tasks.vector.new_ones(()))

    @torch.no_grad()
    def solve_accumulated(self, params: list[Tensor], mean: bool = False) -> Step:
        """With `mean`, the report is about the mean of the micro-batches, and not their sum."""
        batch = self._read(params, read_losses([0.0]), [])
        stored = dataclasses.replace(self._take_accumulated(), mean=mean)
        return self._step(
            StoredPasses(batch, self._buffers), Backward(batch, torch.ones(())), stored
        )

    @torch.no_grad()
    def flush(self, params: list[Tensor]) -> None:
        """Solves for any accumulated micro-batches, and adds the result to `.grad`."""
        if self.state.accumulated is None:
            return
        if abs(scale := float(self.state.accumulated.micro_batches[-1].scale)) > 1:
            raise RuntimeError(
                f"The stored micro-batches are scaled by {scale:g}, and a GradScaler cannot "
                "unscale what is not yet in .grad. Pass accumulate=False for the last micro-batch."
            )
        step, ranks = self.solve_accumulated(params), Ranks(self.options.process_group, params)
        gradients = step.gradients.parameters
        if ranks.size > 1 and not ranks.shards:  # no DDP hook will average these
            for position in sorted(step.sharing.owners):
                local = gradients.get(position, torch.zeros_like(params[position]))
                gradients[position] = ranks.mean(local.to_dense())
        for position, gradient in gradients.items():
            param = params[position]
            if not gradient.is_sparse:  # fused optimizers need the parameter's memory order
                gradient = torch.empty_like(param).copy_(like_parameter(gradient, param))
            param.grad = add(param.grad, gradient)

    def discard_accumulated(self) -> None:
        self.state.accumulated = None

    def take_suspects(self) -> list[str]:
        """The tasks that may have made `.grad` non-finite since this was last asked."""
        suspects, self.state.suspects = sorted(self.state.suspects), set()
        return suspects

    def _read(self, params: list[Tensor], tasks: Tasks, features: list[Tensor]) -> Batch:
        return Batch(
            tasks,
            Graph(tasks.vector, features),
            Parameters(params, self.options.shared_params),
            Ranks(self.options.process_group, params),
        )

    def _plan(
        self, params: list[Tensor], tasks: Tasks, features: list[Tensor], accumulate: bool
    ) -> Passes:
        options, accumulated = self.options, self.state.accumulated
        refusals.check_features_are_computed(features)
        if accumulate or accumulated:
            refusals.check_accumulation(features, options)
        batch = self._read(params, tasks, features)
        refusals.check_batch(batch, options)
        if batch.graph.features:
            split = split_at_features(batch.graph)
            refusals.check_split(batch, split)
            at_features = ShardedFeaturePasses if batch.ranks.shards else FeaturePasses
            return at_features(batch, split, options.batched)
        if options.sketch:
            return SketchedPasses(batch, options.sketch)
        stored = frozenset(accumulated.columns if accumulated else ())
        return ExactPasses(batch, self._buffers, stored, accumulate, options.batched)

    def _store(self, passes: Passes, backward: Backward) -> Gradients:
        self.state.accumulated = passes.measure(backward, self._take_accumulated())
        return Gradients(outside=self.state.accumulated.outside)

    def _close(self, passes: Passes, backward: Backward) -> Gradients:
        if not isinstance(passes, ExactPasses):
            return self._step(passes, backward, Jacobian()).gradients
        if self.state.accumulated and not passes.stored >= self.state.accumulated.columns.keys():
            raise RuntimeError(
                "A micro-batch was stored after the closing combine() was called. Call backward() "
                "on each combine(..., accumulate=True) before the next combine()."
            )
        return self._step(passes, backward, self._take_accumulated()).gradients

    def _take_accumulated(self) -> Jacobian:
        jacobian, self.state.accumulated = self.state.accumulated, None
        return jacobian or Jacobian()

    def _step(self, passes: Passes, backward: Backward, earlier: Jacobian) -> Step:
        state, rule = self.state, self.options.rule
        step = take_step(passes, backward, earlier, rule, state.previous_losses)
        state.report = step.report
        state.previous_losses = remember_losses(rule, step.measurement, state.previous_losses)
        state.suspects.update(step.report.non_finite)
        # With features, a NaN may first appear in the trunk, after the tasks were compared. On a
        # GPU, looking for it would cost a second wait for the device.
        trunk_unchecked = isinstance(passes, FeaturePasses) and not step.report.non_finite
        if trunk_unchecked and passes.batch.ranks.device.type == "cpu":
            state.suspects.update(step.report.tasks)
        return step
