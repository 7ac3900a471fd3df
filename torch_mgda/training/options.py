"""The options of an `MGDAOptimizer` that say how to run the passes. Its docstring explains them."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch import Tensor

from ..distributed import Group, check_group

Tensors = Tensor | Iterable[Tensor] | Mapping[Any, Tensor]
MICRO_BATCHES = ("separate", "joint")
MODES = ("auto", "exact", "batched", "sketch", "features")
TASKS_IN_A_PASS, BUCKETS = 16, 2**18


def _flattened(tensors: Any) -> Iterator[Any]:
    if isinstance(tensors, Tensor | str) or not isinstance(tensors, Iterable):
        yield tensors
    else:
        for item in tensors.values() if isinstance(tensors, Mapping) else tensors:
            yield from _flattened(item)


def read_tensors(name: str, tensors: Tensors | None) -> list[Tensor]:
    if tensors is None:
        return []
    items = list(_flattened(tensors))
    if not items or not all(isinstance(item, Tensor) for item in items):
        raise ValueError(
            f"{name} must be a tensor or a non-empty sequence or dict of them, or None."
        )
    return items


def mode_of(sketch: int | None, batched: bool | int, otherwise: str) -> str:
    return "sketch" if sketch else "batched" if batched else otherwise


@dataclasses.dataclass(frozen=True)
class Options:
    shared_params: list[Tensor] = dataclasses.field(default_factory=list)
    sketch: int | None = None
    batched: bool | int = False
    process_group: Group = "default"
    micro_batches: str = "separate"
    mode: str = "exact"

    def __post_init__(self) -> None:
        sketch = self.sketch
        if sketch is not None and (type(sketch) is not int or not 0 < sketch < 2**31):
            raise ValueError(f"sketch must be a positive integer such as 2**18, not {sketch!r}.")
        if sketch and self.batched:
            raise ValueError("batched=True holds all gradients at once, and sketch none. Drop one.")
        if self.mode not in MODES:
            raise ValueError(f"Unknown mode {self.mode!r}. Use one of {MODES}.")
        if (sketch or self.batched) and self.mode != mode_of(sketch, self.batched, self.mode):
            raise ValueError(f"mode={self.mode!r} has no use for sketch or batched. Drop one.")
        if int(self.batched or 0) < 0:
            raise ValueError(
                f"batched must be True, False or a number of tasks, not {self.batched}."
            )
        check_group(self.process_group)
        if self.micro_batches not in MICRO_BATCHES:
            raise ValueError(
                f"Unknown micro_batches {self.micro_batches!r}. Use one of {MICRO_BATCHES}."
            )

    @property
    def tasks_in_a_pass(self) -> int:
        """If the passes are vectorised."""
        return TASKS_IN_A_PASS if self.batched is True else int(self.batched or TASKS_IN_A_PASS)

    @property
    def buckets(self) -> int:
        """If the gradients are sketched."""
        return self.sketch or BUCKETS

    @property
    def joint(self) -> bool:
        return self.micro_batches == "joint"
