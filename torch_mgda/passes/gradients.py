"""What a backward pass gives."""

import dataclasses
from collections.abc import Mapping

from torch import Tensor


def add(a: Tensor | None, b: Tensor) -> Tensor:
    """Never in place, as autograd may hand one tensor to several parameters."""
    if a is None:
        return b
    return b + a if a.is_sparse else a + b  # torch adds sparse to dense, not dense to sparse


def stored_values(gradient: Tensor) -> Tensor:
    """A dense tensor with every element that may be nonzero."""
    return gradient.coalesce().values() if gradient.is_sparse else gradient


def add_all(totals: dict[int, Tensor], more: Mapping[int, Tensor]) -> None:
    for key, gradient in more.items():
        totals[key] = add(totals.get(key), gradient)


@dataclasses.dataclass(frozen=True)
class Gradients:
    parameters: dict[int, Tensor] = dataclasses.field(default_factory=dict)
    """By position in the optimizer. Under FSDP2, they are this rank's pieces."""
    features: dict[int, Tensor] = dataclasses.field(default_factory=dict)
    """By their number in the graph."""
    outside: dict[int, Tensor] = dataclasses.field(default_factory=dict)
    """For the leaves that the optimizer does not hold, by `id`."""

    def __or__(self, other: "Gradients") -> "Gradients":
        """Joins the gradients of different tensors."""
        return Gradients(
            self.parameters | other.parameters,
            self.features | other.features,
            self.outside | other.outside,
        )
