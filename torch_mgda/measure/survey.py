"""Runs a backward pass for each task on each batch, and summarises the gradients."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..descent.measurement import Measurement
from ..distributed import Ranks
from ..graph.masks import Mask
from ..graph.parameters import Parameters
from ..graph.tasks import Tasks
from ..graph.trunk import at_found_features, split_at_features
from ..graph.walk import Graph
from ..passes.base import Passes, compare_columns
from ..passes.call import Call, Layout
from ..passes.combined_loss import running
from ..passes.losses import absent
from ..training import refusals
from ..training.options import Options
from .summaries import Summaries
from .usage import Usage


class Request(NamedTuple):
    model: nn.Module
    options: Options
    features: bool
    memory: int


class Surveyed(NamedTuple):
    measurement: Measurement
    """Of the mean gradients."""
    compared: list[int]
    """The shared parameters or, if there are none, all that have a gradient."""
    mode: str


class Survey:
    """`first` are the losses of the first batch, whose graph tells how much there is to keep."""

    def __init__(self, request: Request, first: Tasks) -> None:
        self.request = request
        params: list[Tensor] = list(request.model.parameters())
        ranks = Ranks(request.options.process_group, params)
        chosen = request.options.shared_params
        may_choose = request.features and not (chosen or ranks.sharded)
        last_layer = _last_shared_layer(request.model, first) if may_choose else []
        self.is_at_features = bool(last_layer)
        self.layout = Layout(
            Parameters(params, chosen or last_layer), ranks, frozenset(), frozenset()
        )
        self.summaries = Summaries(params, self._tasks_at(first), ranks, request.memory)
        self.usage = Usage()
        self._named = first.named
        self._losses: dict[str, float] = {}
        self._is_checked = False

    def _call(self, tasks: Tasks) -> Call:
        return Call(**vars(self.layout), tasks=tasks, graph=Graph(tasks.vector))

    def _wanted(self, call: Call) -> Mask:
        if call.ranks.sharded:  # the graph has only FSDP2's copies of the parameters
            return ~0
        chosen = call.params.chosen
        return call.targets_at(chosen, call.in_optimizer) if chosen else call.in_optimizer

    def _tasks_at(self, first: Tasks) -> dict[int, int]:
        """By each parameter's position, how many tasks to expect. All ranks get the same."""
        call = self._call(first)
        counts = torch.zeros(len(call.params.tensors), dtype=torch.int64, device="cpu")
        if call.ranks.sharded:
            counts += len(first.names)
        else:
            wanted = self._wanted(call)
            for reach in call.graph.reach.values():
                counts[call.positions(reach & wanted)] += 1
        return {p: count for p, count in enumerate(call.ranks.maximum(counts).tolist()) if count}

    @torch.no_grad()
    def add(self, tasks: Tasks) -> None:
        with torch.enable_grad():
            call = self._call(tasks)
        refusals.check_call(call, self.request.options)
        refusals.check_count(tasks.names, list(self.usage.tasks), self.request.options)
        self.usage.add_tasks(tasks.names)
        self.summaries.begin_batch()
        losses = tasks.vector.tolist()
        missing = set(absent(tasks.names, losses, tasks.constant))
        for task, loss in zip(tasks.names, losses):
            self._losses[task] = self._losses.get(task, 0.0) + (0 if task in missing else loss)

        one = tasks.vector.new_ones(())
        with running(Passes(call), one, False, check=not self._is_checked) as backward:
            for index, gradients in backward.each_task(last=True, within=self._wanted(call)):
                task = tasks.names[index]
                while gradients.parameters:  # each is freed at once
                    position, gradient = gradients.parameters.popitem()
                    if self.usage.add(task, position, gradient):
                        self.summaries.add(task, position, gradient)
        self._is_checked = True

    @torch.no_grad()
    def result(self, whole: bool = False) -> Surveyed:
        """With `whole`, the gradients are compared on all parameters, shared or not."""
        ranks, chosen = self.layout.ranks, self.layout.params.chosen
        tasks, reached, shared = self.usage.agreed(ranks, self._named)
        shared = sorted(chosen.intersection(reached)) if chosen else shared
        compared = reached if whole else shared or reached
        found = [self.summaries.sums(position, tasks) for position in compared]
        columns, like = ([pair[side] for pair in found] for side in (0, 1))
        part = compare_columns(self.layout, columns, like, len(tasks))  # type: ignore[arg-type]
        batches = float(self.summaries.counts.sum())
        gram = ranks.mean(part.gram.cpu()) / batches**2
        losses = (
            ranks.mean(gram.new_tensor([self._losses.get(task, 0) for task in tasks])) / batches
        )
        noise = float(ranks.maximum(gram.new_tensor(part.noise)))
        measurement = Measurement(
            tasks, gram, losses, torch.zeros_like(losses), tuple(shared), noise
        )
        is_sketched = self.summaries.is_sketched(compared)
        mode = "features" if self.is_at_features else "sketch" if is_sketched else "exact"
        return Surveyed(measurement, compared, mode)


def _last_shared_layer(model: nn.Module, tasks: Tasks) -> list[Tensor]:
    """The parameters of the module that the trunk ends with; none if there is no one trunk."""
    graph = Graph(tasks.vector)
    cut = at_found_features(graph) if graph.roots else None
    if cut is None:
        return []
    uses = graph.first_uses()
    trunk = {id(leaf) for leaf in cut.tensors(split_at_features(cut).trunk)}
    layers: list[list[Tensor]] = [[*module.parameters(recurse=False)] for module in model.modules()]
    in_trunk = [own for layer in layers if (own := [p for p in layer if id(p) in trunk])]
    return max(in_trunk, key=lambda layer: max(uses[id(p)] for p in layer), default=[])
