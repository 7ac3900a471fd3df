"""Finds the parts of a graph that may not give the same result when they are run again."""

import dataclasses
from collections.abc import Sequence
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
    unknown_hooks: list[Any] = dataclasses.field(default_factory=list)
    """Other code that hands out saved tensors, as in offloading."""


def _is_foreign(kind: type) -> bool:
    return kind.__name__ == internals.COMPILED or internals.may_be_custom(kind)


def find_hazards(nodes: Sequence[Node]) -> Hazards:
    # A graph has far fewer kinds of node than nodes, so what can be is asked of the kinds.
    kinds = set(map(type, nodes))
    saving, foreign = ({*filter(test, kinds)} for test in (internals.saves_tensors, _is_foreign))
    hooks = {
        hook for node in nodes if type(node) in saving for hook in internals.unpack_hooks(node)
    }
    suspects = [node for node in nodes if type(node) in foreign] if foreign else []
    compiled = [node for node in suspects if internals.kind(node) == internals.COMPILED]
    custom = [node for node in suspects if node not in compiled and internals.is_custom(node)]
    regions = [internals.checkpoint_regions(hook) for hook in hooks]
    checkpoints = list({id(region): region for found in regions for region in found}.values())
    unknown = [hook for hook, found in zip(hooks, regions) if not found]
    return Hazards(custom, compiled, checkpoints, unknown)
