"""What the benchmark needs of a problem."""

import abc
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from torch import Tensor, nn

BATCH = 128
Errors = dict[str, float]


class Folders(NamedTuple):
    tables: Path | None
    mnist: Path | None
    fashion: Path | None
    field: Path | None = None


class Problem(nn.Module, abc.ABC):
    """A network together with its data."""

    steps: int
    tasks: list[str]
    rates: ClassVar = {"Adam": (0.003, 0.009, 0.027), "SGD": (0.001, 0.01, 0.1)}
    """Every contender tries the same three."""

    @abc.abstractmethod
    def draw(self) -> Any:
        """A random training batch."""

    @abc.abstractmethod
    def losses(
        self, batch: Any, weights: dict[str, float] | None = None
    ) -> tuple[dict[str, Tensor], Tensor | None]:
        """The losses, and the trunk's output if any. `weights` picks and scales the losses."""

    @abc.abstractmethod
    def errors(self, split: str) -> Errors:
        """On "validation" or "test". Lower is better."""


class WithReferences(Problem):
    """A problem whose errors are compared with those of networks trained for one task."""

    trunk: nn.Module

    @abc.abstractmethod
    def chance(self) -> Errors:
        """The test errors of a constant guess."""

    @abc.abstractmethod
    def references(self) -> dict[str, list[dict[str, float]]]:
        """For each error, the loss weights to try for the network that it is compared with."""
