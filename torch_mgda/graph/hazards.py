"""Finds the parts of a graph that may not give the same result when they are run again."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from torch.autograd.graph import Node

from ..support import internals


@dataclasses.dataclass(frozen=True)
class Hazards:
    custom: list[Node] = dataclasses.field(default_factory=list)
    """Backward functions that are not PyTorch's own, such as fused kernels."""
    compiled: list[Node] = dataclasses.field(default_factory=list)
    checkpoints: list[Any] = dataclasses.field(default_factory=list)
    """The regions that activation checkpointing will compute again."""
    unknown_hooks: bool = False
    """Whether other code hands out some saved tensors, as in offloading."""


def find_hazards(nodes: Iterable[Node]) -> Hazards:
    custom, compiled, hooks = [], [], set[Any]()
    for node in nodes:
        hooks.update(internals.unpack_hooks(node))
        if internals.kind(node) == internals.COMPILED:
            compiled.append(node)
        elif internals.is_custom(node):
            custom.append(node)
    regions = [internals.checkpoint_regions(hook) for hook in hooks]
    checkpoints = list({id(region): region for found in regions for region in found}.values())
    return Hazards(custom, compiled, checkpoints, not all(regions))
