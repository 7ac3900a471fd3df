"""MGDA-UB (Sener and Koltun, 2018): compare the tasks at the features, and run the trunk once."""

import contextlib
from collections.abc import Callable, Iterator

from torch import Tensor
from torch.autograd.graph import Node

from .. import internals
from .balance import Balance, Comparison
from .graph import Graph, members, overlap, union
from .jacobian import Jacobian
from .passes import Gradients, Passes
from .ranks import Owners
from .tasks import Tasks


class FeaturePasses(Passes):
    def __init__(self, tasks: Tasks, graph: Graph, balance: Balance, batched: bool = False) -> None:
        super().__init__(tasks, graph, balance)
        self.batched = batched
        self.heads = graph.reached & ~graph.feature_mask
        self.used = graph.reached & graph.feature_mask
        above = {bit: self._above(bit) for bit in members(self.used)}
        self.nested = union(above.values()) & graph.feature_mask != 0
        self.trunk = union(above.values()) & ~graph.feature_mask
        self.trunk_reach = {
            task: union(above[bit] for bit in members(mask & self.used)) & self.trunk
            for task, mask in graph.reach.items()
        }
        # Usually the whole trunk takes the weighted gradient, and the running backward pass can
        # carry it on from the features. Otherwise the trunk needs passes of its own.
        self.hands_on = not graph.sinks and self._locally_shared(self.trunk) == self.trunk

    def _above(self, feature: int) -> int:
        mask = self.graph.above(self.graph.feature_edges[feature][0])
        return mask | union(map(self._above, members(mask & self.graph.feature_mask)))

    def _locally_shared(self, mask: int) -> int:
        """The leaves that this rank can tell are shared."""
        several = overlap(m | self.trunk_reach[task] for task, m in self.graph.reach.items())
        if self.balance.shards:  # the leaves are FSDP2's stand-ins, which the optimizer lacks
            return mask & several
        return union(
            1 << bit
            for bit in members(mask)
            if (position := self.position(bit)) is not None
            and self.balance.is_shared(position, bool(several >> bit & 1))
        )

    def check(self) -> None:
        super().check()
        for task, mask in self.graph.reach.items():
            name = self.tasks.names[task]
            if mask & self.trunk:
                raise ValueError(
                    f"The loss of task {name!r} reaches the trunk by a path around the features "
                    "(a skip connection, tied weights, a penalty, or one torch.compile region over "
                    "trunk and heads). Add the tensor on that path to features, add a penalty "
                    "outside combine, compile the trunk alone, or leave features out."
                )
            if not mask & self.used and self._locally_shared(mask):
                raise ValueError(
                    f"The loss of task {name!r} does not depend on the features, but it shares "
                    "parameters with other tasks. Pass the very tensors that the heads read, add "
                    "this loss outside combine, or leave features out."
                )

    def inputs(self) -> list[Tensor]:
        ends = self.used if self.hands_on else self.trunk
        return self.with_idle_parameters(self.graph.tensors(self.heads | ends))

    def nodes(self) -> list[Node]:
        runs_trunk = self.balance.shards or not self.hands_on
        return self.graph.nodes if runs_trunk else self.graph.loss_nodes

    @contextlib.contextmanager
    def replacing(self, gradient_at: Callable[[int], Tensor | None], mask: int) -> Iterator[None]:
        """Swaps the gradient that flows on from each of these features."""

        def hook_for(bit: int, output: int) -> Callable[..., tuple[Tensor | None, ...]]:
            return lambda flowing: (*flowing[:output], gradient_at(bit), *flowing[output + 1 :])

        with contextlib.ExitStack() as stack:
            for bit in members(mask):
                node, output = self.graph.feature_edges[bit]
                stack.callback(node.register_prehook(hook_for(bit, output)).remove)
            yield

    def weigh(self, jacobian: Jacobian) -> list[float]:
        # Ranks hold different examples, so their features are different coordinates.
        columns = [column for position, column in jacobian.columns.items() if position < 0]
        comparison = Comparison.of(columns, len(jacobian.tasks), 1 / self.balance.ranks.size)
        return self.balance.weigh(jacobian, comparison)

    def run(self, scale: Tensor) -> Gradients:
        balance, jacobian = self.balance, Jacobian()
        # Where one feature feeds another, the trunk's pass will add that part of its gradient.
        blocked = self.replacing(lambda _: None, self.used if self.nested else 0)
        with blocked, internals.hooks_suspended(self.graph.tensors(self.used)):
            self.collect(jacobian, scale, self.batched, last=not self.nested)
        balance.agree(jacobian, self._trunk_owners())
        weights = self.weigh(jacobian)
        at_features = Jacobian()
        at_features.columns = {p: jacobian.columns.pop(p) for p in list(jacobian.columns) if p < 0}
        held = balance.combine(jacobian, weights, balance.shared)
        weighted = balance.combine(at_features, weights, at_features.columns)
        if self.hands_on:
            onward = {id(self.graph.targets[-1 - p]): g for p, g in weighted.items()}
            return self.finish(held) | onward

        shared = self.shared_among(self.trunk)
        if plain := self.trunk & ~shared:
            held |= self._run_trunk(balance.combine(at_features, weights, ()), plain, not shared)
        return self.finish(held | self._run_trunk(weighted, shared, last=True))

    def _run_trunk(self, seeds: Gradients, mask: int, last: bool) -> Gradients:
        edges = [self.graph.feature_edges[-1 - position] for position in seeds]
        return self.differentiate(edges, list(seeds.values()), mask, last)

    def _trunk_owners(self) -> Owners:
        several = overlap(self.trunk_reach.values())
        owned: list[tuple[str | None, int]] = [(None, several)]
        owned += [(self.tasks.names[t], mask & ~several) for t, mask in self.trunk_reach.items()]
        return {
            position: owner
            for owner, mask in owned
            for bit in members(mask)
            if (position := self.position(bit)) is not None
        }
