"""The same passes under FSDP2, whose graph does not show the optimizer's parameters."""

from collections.abc import Iterator

from torch import Tensor

from ...graph.parameters import Sharing
from ...passes.backward import Backward
from ...passes.gradients import Gradients
from ...passes.jacobian import Jacobian
from ...passes.sharded import ShardedFeaturePasses
from ...passes.weighting import ParameterWeights, TaskWeights
from .held_passes import HeldPasses, HoldingPasses


class ShardedHeldPasses(HeldPasses):
    """The graph does not show the optimizer's parameters, so their owners are those measured."""

    def inputs(self) -> list[Tensor]:
        return self.call.trainable()

    def _asked_for(self, keys: list[int]) -> list[int]:
        return keys

    def _wanted(self, measured: Sharing) -> Iterator[tuple[int, TaskWeights, str | None]]:
        for position in range(len(self.call.params.tensors)):
            if position in measured.owners:
                yield position, self.weighting.at(position), measured.owners[position]
            else:
                yield position, self.weighting.shared, None

    def _pass(
        self, backward: Backward, weights: TaskWeights, keys: list[int], last: bool
    ) -> dict[int, Tensor]:
        graph = self.call.graph
        starts, seeds = backward.weighted_roots(weights, list(graph.roots))
        pieces = backward.run(starts, seeds, graph.reached, last).parameters
        return {position: pieces[position] for position in keys if position in pieces}

    def _as_gradients(self, backward: Backward, found: dict[int, Tensor]) -> Gradients:
        return Gradients(found)


class ShardedHeldFeaturePasses(HoldingPasses):
    """No measurement has shown which parameters are heads, so the features must tell that again."""

    def __init__(self, at_features: ShardedFeaturePasses, weighting: ParameterWeights) -> None:
        super().__init__(at_features.call, weighting)
        self.at_features = at_features

    def inputs(self) -> list[Tensor]:
        return self.call.trainable()

    def run(self, backward: Backward) -> Gradients:
        jacobian = self.at_features.measure(backward, Jacobian())
        return self.at_features.apply(backward, jacobian, self.weighting)
