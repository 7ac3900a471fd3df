"""Finds the coefficients with which given parts enter a loss that is already summed."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .masks import members, union
from .walk import Graph

REST = "loss"


def split_sum(total: Tensor, parts: Mapping[str, Tensor]) -> dict[str, Tensor] | None:
    """Each part that enters `total`, times its coefficient, and under `REST` whatever is left.

    None if the graph does not show that, as behind `torch.compile`, or if it is no weighted sum.
    """
    graph = Graph(total.reshape(1), list(parts.values()))
    used = list(members(graph.reached & graph.features))
    if not used or union(graph.behind.values()) & graph.features:  # one part lies within another
        return None
    # From behind DDP's node, which must not be run.
    start, edges = GradientEdge(*graph.edge_of(total)), list(map(graph.grad_input, used))  # type: ignore[misc]
    slopes = torch.autograd.grad([start], edges, [torch.ones_like(total)], create_graph=True)  # type: ignore[arg-type]
    if any(slope.requires_grad for slope in slopes):
        return None
    names = {id(part): name for name, part in parts.items()}
    found = {names[id(graph.targets[n])]: s * graph.targets[n] for n, s in zip(used, slopes)}
    if graph.reached & ~graph.features:
        return {REST: total - sum(found.values())} | found
    return found
