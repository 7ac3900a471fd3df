"""What `MGDA` and `Auto` return besides the public `Weights`."""

import dataclasses
from collections.abc import Sequence

from ..base import ByTask, Weights

LayerWeights = tuple[frozenset[int], ByTask]
"""Some shared parameters' positions in the optimizer, and the weights that they take."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class MGDAWeights(Weights):
    layers: Sequence[LayerWeights] = ()
    """For shared layers that `shared` would leave without a gradient; see `MGDA.weigh_layers`."""
    divides_new_by_loss: bool = False
    """Whether a new task that cannot be measured takes 1 / its loss, and not 1."""
    scales: ByTask | None = None
    """For `Report.shares`."""
    fallback: bool = False
    basis: tuple[str, ...] | None = None
    """For the fields of those names in `Report`."""


_NONE = MGDAWeights({})


def extras_of(weights: Weights) -> MGDAWeights:
    """Their default values, for any other rule's weights."""
    return weights if isinstance(weights, MGDAWeights) else _NONE
