"""One walk over the autograd graph, to see what each loss depends on."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node, get_gradient_edge

from ..support import internals
from ..support.internals import Edge
from .masks import Mask, members, overlap, union


class Graph:
    """What the losses reach.

    A *target* is a tensor whose gradient may be asked for: one of the `features`, or a leaf of the
    graph, such as a parameter. Targets are numbered, features first, and a set of them is a `Mask`.
    The walk stops at a feature, so `reach` tells what a loss touches without passing one.

    `cut` is a feature that is known only by its place in the graph. An empty tensor stands for it.
    """

    def __init__(
        self, losses: Tensor, features: Sequence[Tensor] = (), cut: Edge | None = None
    ) -> None:
        self.losses = losses  # holding them keeps the nodes alive
        self.ddp_outputs: set[Node] = set()
        """The nodes that DistributedDataParallel has put on its model's outputs."""
        self.nodes: list[Node] = []
        """The inner nodes, in the order of the walk."""
        self._masks: dict[Node, Mask] = {}
        found = {edge: tensor for tensor in features if (edge := self.edge_of(tensor))}
        self.cut = cut
        if cut:
            found[cut] = torch.empty(0, requires_grad=True)
        self.feature_edges = list(found)
        self.targets = list(found.values())
        self._stops = {edge: 1 << number for number, edge in enumerate(found)}
        self.features = union(self._stops.values())

        self.joint_root = self.edge_of(losses)
        """Where a backward pass over all tasks can start."""
        self.roots = self._find_roots(self.joint_root) if self.joint_root else {}
        """Where each task's backward pass starts, by its index. A constant loss has no root."""
        self.reach: dict[int, Mask] = {}
        self.last_task_nodes = 0
        """The last task's nodes come first in `nodes`; this is their number."""
        for task in reversed(self.roots):
            root = self.roots[task]
            self.reach[task] = self._stops.get(root) or self._walk(root[0])
            self.last_task_nodes = self.last_task_nodes or len(self.nodes)
        self.reached = union(self.reach.values())
        self.reached_by_several = overlap(self.reach.values())
        self.loss_nodes = list(self.nodes)
        """The nodes between the losses and the targets."""
        self.kinds = {node_type.__name__ for node_type in set(map(type, self.loss_nodes))}

        used = members(self.reached & self.features)
        self.behind = {feature: self._behind(feature) for feature in used}
        """For each feature that a loss uses: the targets from which it was computed."""
        self.awaited_by_ddp = union(map(self._walk, list(self.ddp_outputs))) & ~self.features
        """The leaves behind any of DDP's outputs, whether or not a loss uses that output."""
        types = set(map(type, self.nodes))
        self.has_custom_functions = any(map(internals.is_python_function_type, types))

    @property
    def leaves(self) -> list[Tensor]:
        return self.targets[len(self.feature_edges) :]

    @property
    def static_outputs(self) -> list[Node]:
        """Those of `ddp_outputs` that are there for the first step of `static_graph=True`."""
        return list(filter(internals.has_static_graph, self.ddp_outputs))

    def tensors(self, mask: Mask) -> list[Tensor]:
        if mask + 1 == 1 << len(self.targets):  # the usual case
            return list(self.targets)
        return [self.targets[number] for number in members(mask)]

    def grad_input(self, target: int) -> Tensor | GradientEdge:
        """What to hand to `torch.autograd.grad` for this target."""
        if target < len(self.feature_edges):
            return GradientEdge(*self.feature_edges[target])
        return self.targets[target]

    def sources(self, node: Node) -> Iterator[tuple[Edge, Mask]]:
        """Each input of a node of this graph that was computed, and the targets behind it."""
        for edge in (self._follow(*edge) for edge in node.next_functions):
            if edge and internals.kind(edge[0]) != internals.LEAF:
                yield edge, self._masks[edge[0]]

    def first_uses(self) -> dict[int, int]:
        """By a leaf's `id`, when the forward pass first read it."""
        uses: dict[int, int] = {}
        for node in sorted(self.nodes, key=internals.creation_order, reverse=True):
            children: Any = (child for child, _ in node.next_functions if child)
            leaves = (
                child.variable for child in children if internals.kind(child) == internals.LEAF
            )
            uses |= dict.fromkeys(map(id, leaves), internals.creation_order(node))
        return uses

    def hides_heads(self) -> bool:
        """Whether a loss may seem to reach another task's head, with a gradient of exactly zero.

        That happens where one node serves all heads: a compiled region, `nn.DataParallel`, or the
        `cat` of the heads' outputs. The sign of the last is that some task has no leaf of its own.
        """
        if not self.kinds.isdisjoint(internals.SERVES_ALL_HEADS):
            return True
        own = ~(self.reached_by_several | self.features)
        headless = any(not mask & own for mask in self.reach.values())
        return headless and not self.kinds.isdisjoint(internals.JOINS)

    def communicates(self) -> bool:
        """Whether running it backwards talks to other ranks, as SyncBatchNorm does."""
        return any(map(internals.COMMUNICATES.search, set(map(internals.kind, self.nodes))))

    def may_share_partly(self) -> bool:
        """Whether there may be a leaf that several tasks depend on, but not all."""
        several = self.reached_by_several
        hidden = not self.kinds.isdisjoint(internals.JOINS | internals.SERVES_ALL_HEADS)
        return hidden or any(mask & several != several for mask in self.reach.values())

    def _walk(self, start: Node) -> Mask:
        """The targets that a node's inputs depend on. Without recursion: graphs can be deep."""
        masks, stops, targets = self._masks, self._stops, self.targets
        if start in masks:
            return masks[start]
        # This loop is most of a small model's fixed cost, so it calls nothing that it can avoid.
        path: list[tuple[Any, Iterator[Any], Mask]] = []
        node: Any = None
        edges: Iterator[Any] = iter([(start, -1)])
        mask = 0
        while True:
            for child, output in edges:
                if child is None:
                    continue
                kind = type(child).__name__
                if kind == internals.DDP_SINK and output >= 0:
                    if (edge := self._follow(child, output)) is None:
                        continue
                    (child, output), kind = edge, internals.kind(edge[0])
                if stops and (child, output) in stops:
                    mask |= stops[child, output]
                elif child in masks:
                    mask |= masks[child]
                elif kind == internals.LEAF:
                    masks[child] = bit = 1 << len(targets)
                    targets.append(child.variable)
                    mask |= bit
                else:
                    path.append((node, edges, mask))
                    node, edges, mask = child, iter(child.next_functions), 0
                    break
            else:
                if node is None:
                    return mask
                masks[node] = finished = mask
                self.nodes.append(node)
                node, edges, mask = path.pop()
                mask |= finished

    def _behind(self, feature: int) -> Mask:
        mask = self._walk(self.feature_edges[feature][0])
        return mask | union(map(self._behind, members(mask & self.features)))

    def _follow(self, node: Node | None, output: int) -> Edge | None:
        """Looks through DDP's node, which joins a model's outputs without mixing them."""
        while node is not None and internals.kind(node) == internals.DDP_SINK:
            self.ddp_outputs.add(node)
            node, output = internals.edge_before_sink(node, output)
        return None if node is None else (node, output)

    def edge_of(self, tensor: Tensor) -> Edge | None:
        return self._follow(*get_gradient_edge(tensor)[:2]) if tensor.requires_grad else None

    def _find_roots(self, joint: Edge) -> dict[int, Edge]:
        if internals.kind(joint[0]) == internals.STACK:
            edges = [self._follow(*part) for part in joint[0].next_functions]
        else:  # not by `unbind`, whose node would do work for every task in each task's pass
            edges = [self.edge_of(self.losses[task]) for task in range(len(self.losses))]
        return {task: edge for task, edge in enumerate(edges) if edge}
