"""`features`: compare the tasks at the trunk's output, and run the trunk backwards only once.

This is MGDA-UB, of Sener and Koltun (2018).
"""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node

from .. import kernels
from ..graph.masks import Mask, members, overlap
from ..graph.parameters import Owners, Sharing
from ..graph.trunk import Split, split_at_features
from ..graph.walk import Graph
from ..support import internals
from .backward import Backward
from .base import Comparison, MeasuringPasses, Wishes
from .call import Call
from .gradients import Gradients
from .jacobian import Jacobian
from .weighting import ParameterWeights


class FeaturePasses(MeasuringPasses):
    sees_every_nan = False  # the trunk is run later

    def __init__(self, call: Call, wishes: Wishes = Wishes()) -> None:  # noqa: B008
        super().__init__(call, wishes)
        self.split = split = split_at_features(call.graph)
        _check_split(call, split)
        self.tasks_per_pass = wishes.tasks_per_pass
        all_shared = call.locally_shared(split.trunk, split.reached_by_several) == split.trunk
        can_hand_on = not (call.graph.ddp_outputs or call.graph.cut)
        self.leaves_trunk_to_caller = all_shared and split.comparable and can_hand_on
        """Usually the whole trunk takes the weighted gradient, and the user's own backward pass
        can carry it on from the features. Otherwise the trunk needs passes of its own."""

    @property
    def reached_by_several(self) -> Mask:
        return self.split.reached_by_several

    def inputs(self) -> list[Tensor]:
        # The trunk's leaves are always among them, for a step that must use the exact mode.
        handed_on = self.split.features if self.leaves_trunk_to_caller else 0
        targets = self.split.heads | self.split.trunk | handed_on
        return self.call.with_idle_parameters(self.call.graph.tensors(targets))

    def nodes(self) -> list[Node]:
        graph = self.call.graph
        return graph.loss_nodes if self.leaves_trunk_to_caller else graph.nodes

    def measure(self, backward: Backward, jacobian: Jacobian) -> Jacobian:
        jacobian.not_kept = self._trunk_owners()
        jacobian.needs_whole_gradients = not self.split.comparable
        jacobian.begin(self.call.tasks, backward.scale)
        if self.split.comparable:
            with features_undisturbed(self.call.graph.tensors(self.split.features)):
                for task, gradients in self._passes_to_features(backward):
                    jacobian.add(task, gradients)
            if self.call.graph.hides_heads():
                jacobian.drop_zeros()
        return jacobian

    def _passes_to_features(self, backward: Backward) -> Iterator[tuple[int, Gradients]]:
        if self.tasks_per_pass:
            return backward.in_batches(False, self.tasks_per_pass)
        return backward.each_task(last=False)

    def can_trust(self, sharing: Sharing, gram: Tensor) -> bool:
        """Tasks that read different elements, such as their own examples, only seem unrelated."""
        if sharing.needs_whole_gradients:
            return False
        active = gram.diagonal() > 0
        touching = gram[active][:, active] != 0
        linked = touching[:1].any(0)
        while not linked.all() and (more := touching[linked].any(0)).sum() > linked.sum():
            linked = more
        return bool(linked.all()) or not sharing.shared

    def unseen(self, jacobian: Jacobian) -> Collection[int]:
        return jacobian.not_kept

    def second_try(self) -> tuple[Call, Gradients]:
        whole = dataclasses.replace(self.call, graph=Graph(self.call.tasks.vector))
        return whole, self.idle_features()

    def idle_features(self) -> Gradients:
        """If the trunk's gradient comes another way, the user's backward pass must add nothing."""
        features = members(self.split.features if self.leaves_trunk_to_caller else 0)
        return Gradients(
            features={n: torch.zeros_like(self.call.graph.targets[n]) for n in features}
        )

    def compare(self, jacobian: Jacobian, sharing: Sharing) -> Comparison:
        # Ranks hold different examples, so their features are different coordinates.
        columns = list(jacobian.stand_ins.values())
        gram = kernels.gram(columns, len(sharing.tasks)) * (1 / self.call.ranks.size)
        return Comparison(gram, kernels.noise(columns))

    def apply(
        self, backward: Backward, jacobian: Jacobian, weighting: ParameterWeights
    ) -> Gradients:
        gradients = Gradients(
            jacobian.weighted_sums(weighting), outside=jacobian.weighted_outside(weighting)
        )
        if self.leaves_trunk_to_caller:
            return gradients | Gradients(features=jacobian.weighted_stand_ins(weighting.shared))
        passes = self.call.by_weights(self.split.trunk, weighting)
        for weights, targets in passes:
            seeds = jacobian.weighted_stand_ins(weights)
            starts = [self.call.graph.feature_edges[feature] for feature in seeds]
            last = targets == passes[-1][1]
            gradients |= backward.run(starts, list(seeds.values()), targets, last)
        return gradients

    def _trunk_owners(self) -> Owners:
        reach, names = self.split.trunk_reach, self.call.tasks.names
        several = overlap(reach.values())
        owners: Owners = dict.fromkeys(self.call.positions(several))
        for task, mask in reach.items():
            owners |= dict.fromkeys(self.call.positions(mask & ~several), names[task])
        return owners


@contextlib.contextmanager
def features_undisturbed(features: list[Tensor]) -> Iterator[None]:
    """Their hooks and `retain_grad` are to see only the gradient that goes on into the trunk."""
    retained = [(feature, feature.grad) for feature in features if feature.retains_grad]
    for feature, _ in retained:
        feature.grad = None
    try:
        with internals.hooks_suspended(features):
            yield
    finally:
        for feature, grad in retained:
            feature.grad = grad


def _check_split(call: Call, split: Split) -> None:
    for task, mask in call.graph.reach.items():
        name = call.tasks.names[task]
        if mask & split.trunk:
            raise ValueError(
                f"The loss of task {name!r} reaches the trunk by a path around the features "
                "(a skip connection, tied weights, a penalty, or one torch.compile region over "
                "trunk and heads). Add the tensor on that path to features, add a penalty "
                "outside combine, compile the trunk alone, or leave features out."
            )
        if not mask & split.features and call.locally_shared(mask, split.reached_by_several):
            raise ValueError(
                f"The loss of task {name!r} does not depend on the features, but it shares "
                "parameters with other tasks. Pass the very tensors that the heads read, add "
                "this loss outside combine, or leave features out."
            )
    if call.ranks.sharded and split.comparable and not _is_simple(call, split):
        raise NotImplementedError(
            "Under FSDP2, features must split the model into a trunk that all tasks share and "
            "separate heads, without shared_params. Otherwise leave features out."
        )


def _is_simple(call: Call, split: Split) -> bool:
    graph = call.graph
    return (
        (len(graph.roots) == 1 or not split.trunk & ~split.reached_by_several)
        and all(isinstance(leaf, nn.Parameter) for leaf in graph.tensors(split.trunk))
        and not (graph.reached_by_several & split.heads or call.params.chosen)
    )
