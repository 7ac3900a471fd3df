"""What the older rules return besides the public `Weights`."""

import dataclasses
from collections.abc import Sequence

from ..base import ByTask, Weights

LayerWeights = tuple[frozenset[int], ByTask]
"""Some shared parameters' positions in the optimizer, and the weights that they take."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class OlderWeights(Weights):
    layers: Sequence[LayerWeights] = ()
    """For shared layers that `shared` would leave without a gradient; see `MGDA.weigh_layers`."""
    divides_new_by_loss: bool = False
    """Whether a new task that cannot be measured takes 1 / its loss, and not 1."""
    scales: ByTask | None = None
    """For `Report.shares`."""
    fallback: bool = False
    basis: tuple[str, ...] | None = None
    """For the fields of those names in `Report`."""


_NONE = OlderWeights({})


def extras_of(weights: Weights) -> OlderWeights:
    """Their default values, for any other rule's weights."""
    return weights if isinstance(weights, OlderWeights) else _NONE


def with_layers_extended(weights: Weights, more: ByTask) -> Weights:
    if not extras_of(weights).layers:
        return weights
    layers = [(positions, {**own, **more}) for positions, own in extras_of(weights).layers]
    return dataclasses.replace(extras_of(weights), layers=layers)
