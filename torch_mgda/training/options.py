"""The options of an `MGDAOptimizer` that say how to run the passes. Its docstring explains them."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ..distributed import Group, check_group
from ..passes.ways import WAYS

Tensors = Tensor | Iterable[Tensor] | Mapping[Any, Tensor]
MICRO_BATCHES = ("separate", "joint")
MODES = ("auto", *(name for name, way in WAYS.items() if way.has_angles))
TASKS_PER_PASS = 16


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


class Mode(NamedTuple):
    """How to measure: the arguments `mode`, `sketch`, `batched` and `features`, in one value."""

    name: str = "exact"
    tasks_per_pass: int = 0
    """For vectorised passes; 0 for a plain pass for each task."""
    buckets: int = 0
    """The size of a sketch; 0 for the default."""
    features: tuple[Tensor, ...] = ()

    @property
    def keeps_gradients(self) -> bool:
        """Whether each task's gradient can be kept, for a later micro-batch to add to."""
        return not self.features and (self.name == "auto" or WAYS[self.name].keeps_gradients)

    def as_keywords(self) -> dict[str, Any]:
        return {"mode": self.name, "sketch": self.buckets or None, "batched": self.tasks_per_pass}


def read_mode(mode: str | None, sketch: int | None, batched: bool | int, default: str) -> Mode:
    if sketch is not None and (type(sketch) is not int or not 0 < sketch < 2**31):
        raise ValueError(f"sketch must be a positive integer such as 2**18, not {sketch!r}.")
    if sketch and batched:
        raise ValueError("batched=True keeps all gradients at once, and sketch none. Drop one.")
    if int(batched or 0) < 0:
        raise ValueError(f"batched must be True, False or a number of tasks, not {batched}.")
    implied = "sketch" if sketch else "batched" if batched else None
    name = mode or implied or default
    if name not in MODES:
        raise ValueError(f"Unknown mode {name!r}. Use one of {MODES}.")
    if implied not in (None, name):
        raise ValueError(f"mode={name!r} has no use for sketch or batched. Drop one.")
    if name != "batched":
        return Mode(name, buckets=sketch or 0)
    return Mode(name, TASKS_PER_PASS if batched is True or not batched else int(batched))


@dataclasses.dataclass(frozen=True)
class Options:
    shared_params: list[Tensor] = dataclasses.field(default_factory=list)
    mode: Mode = dataclasses.field(default_factory=Mode)
    process_group: Group = "default"
    micro_batches: str = "separate"

    def __post_init__(self) -> None:
        check_group(self.process_group)
        if self.micro_batches not in MICRO_BATCHES:
            raise ValueError(
                f"Unknown micro_batches {self.micro_batches!r}. Use one of {MICRO_BATCHES}."
            )

    @property
    def joint(self) -> bool:
        return self.micro_batches == "joint"
