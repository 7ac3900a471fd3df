"""One walk over the autograd graph, to see which leaves and features each loss reaches."""

import functools
import operator
from collections.abc import Iterable, Iterator, Sequence

from torch import Tensor
from torch.autograd.graph import GradientEdge, Node, get_gradient_edge

from .. import internals
from ..internals import Edge


def members(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def union(masks: Iterable[int]) -> int:
    return functools.reduce(operator.or_, masks, 0)


def overlap(masks: Iterable[int]) -> int:
    """The members of at least two masks."""
    once = twice = 0
    for mask in masks:
        twice |= once & mask
        once |= mask
    return twice


class Graph:
    """The targets are the features, then the leaves. A set of targets is a bit mask.

    The walk stops at a feature, so `reach` tells what a loss touches without passing one.
    """

    def __init__(self, losses: Tensor, features: Sequence[Tensor] = ()) -> None:
        self.losses = losses  # holding them keeps the nodes alive
        self.sinks: set[Node] = set()
        self._masks: dict[Node, int] = {}
        self.nodes: list[Node] = []
        """The inner nodes, in the order of the walk."""
        found = {edge: tensor for tensor in features if (edge := self._edge_of(tensor))}
        self.feature_edges = list(found)
        self.targets = list(found.values())
        self._stops = {edge: 1 << bit for bit, edge in enumerate(found)}
        self.feature_mask = union(self._stops.values())

        self.roots = self._find_roots()
        """By task; constant losses have none."""
        self.reach: dict[int, int] = {}
        self.last_task_nodes = 0
        """The last task's nodes come first in `nodes`; this is their number."""
        for task in reversed(self.roots):
            self.reach[task] = self.reached_from(self.roots[task])
            self.last_task_nodes = self.last_task_nodes or len(self.nodes)
        self.reached = union(self.reach.values())
        """What any task reaches."""
        self.common = overlap(self.reach.values())
        """What several do."""
        self.loss_nodes = list(self.nodes)
        """Those between the losses and the targets."""
        self.kinds = set(map(internals.kind, self.loss_nodes))

    @property
    def leaves(self) -> list[Tensor]:
        return self.targets[len(self.feature_edges) :]

    def tensors(self, mask: int) -> list[Tensor]:
        return [self.targets[bit] for bit in members(mask)]

    def target(self, bit: int) -> Tensor | GradientEdge:
        """What to hand to `torch.autograd.grad`."""
        if bit < len(self.feature_edges):
            return GradientEdge(*self.feature_edges[bit])
        return self.targets[bit]

    def reached_from(self, edge: Edge) -> int:
        return self._stops.get(edge) or self.above(edge[0])

    def above(self, start: Node) -> int:
        """The targets that a node's inputs depend on. Without recursion: graphs can be deep."""
        masks, stops, stack = self._masks, self._stops, [start]
        waiting: dict[Node, list[Edge]] = {}
        while stack:
            node = stack[-1]
            if node in masks:
                stack.pop()
            elif node in waiting:
                masks[node] = union(stops.get(e) or masks[e[0]] for e in waiting.pop(node))
                self.nodes.append(node)
            elif hasattr(node, "variable"):
                masks[node] = 1 << len(self.targets)
                self.targets.append(node.variable)
            else:
                edges = waiting[node] = [e for n in node.next_functions if (e := self._follow(*n))]
                stack += [edge[0] for edge in edges if edge not in stops]
        return masks[start]

    def hides_heads(self) -> bool:
        """Whether losses may seem to reach each other's heads, with a gradient of exactly zero.

        A compiled region is one node. So is the `cat` of the heads' outputs, which shows in some
        task having no leaf of its own.
        """
        if internals.COMPILED in self.kinds:
            return True
        own = ~(self.common | self.feature_mask)
        headless = any(not mask & own for mask in self.reach.values())
        return headless and not self.kinds.isdisjoint(internals.JOINS)

    def _follow(self, node: Node | None, output: int) -> Edge | None:
        """Looks through DDP's node, which joins a model's outputs without mixing them."""
        while node is not None and internals.kind(node) == internals.DDP_SINK:
            self.sinks.add(node)
            node, output = internals.edge_before_sink(node, output)
        return None if node is None else (node, output)

    def _edge_of(self, tensor: Tensor) -> Edge | None:
        return self._follow(*get_gradient_edge(tensor)[:2]) if tensor.requires_grad else None

    def _find_roots(self) -> dict[int, Edge]:
        edge = self._edge_of(self.losses)
        if edge is None:
            return {}
        if internals.kind(edge[0]) == internals.STACK:
            edges = [self._follow(*part) for part in edge[0].next_functions]
        else:
            edges = [self._edge_of(loss) for loss in self.losses.unbind()]
        return {task: edge for task, edge in enumerate(edges) if edge}
