"""Exact MGDA: keep every task's gradient, then combine them."""

import dataclasses
import os

import torch
from torch import Tensor

from .balance import Balance
from .graph import Graph, members
from .jacobian import Jacobian
from .passes import Gradients, Passes
from .pool import Pool
from .tasks import Tasks


@dataclasses.dataclass
class Store:
    """What exact steps hand on to each other."""

    pending: Jacobian | None = None
    """The micro-batches of `accumulate=True`."""
    pool: Pool = dataclasses.field(default_factory=Pool)


class ExactPasses(Passes):
    def __init__(
        self,
        tasks: Tasks,
        graph: Graph,
        balance: Balance,
        store: Store,
        accumulate: bool = False,
        batched: bool = False,
    ) -> None:
        super().__init__(tasks, graph, balance)
        self.store, self.accumulate, self.batched = store, accumulate, batched
        self._stored = set(store.pending.columns if store.pending else ())
        # Later micro-batches' gradients are added to the first one's, and need no room.
        common = () if store.pending else members(graph.common)
        self._pooled = {p for bit in common if (p := self.position(bit)) is not None}
        if accumulate or graph.hides_heads():
            self._pooled = set()

    def inputs(self) -> list[Tensor]:
        leaves = self.graph.tensors(self.graph.reached)
        if not self.accumulate:
            leaves += [self.balance.params[position] for position in self._stored]
        elif self.balance.ranks.size == 1:
            leaves = [leaf for leaf in leaves if id(leaf) not in self.balance.positions]
        return self.with_idle_parameters(leaves)

    def task_gradients(self, task: int, scale: Tensor, last: bool) -> Gradients:
        self.store.pool.before_pass(len(self.graph.roots))
        gradients = super().task_gradients(task, scale, last)
        if task == next(iter(self.graph.roots)):
            self._check_room(gradients)
        for position in self._pooled & gradients.keys():
            gradients[position] = self.store.pool.keep(position, gradients[position])
        return gradients

    def gather(self, scale: Tensor) -> Jacobian:
        """This batch's gradients, added to the pending ones."""
        jacobian, self.store.pending = self.store.pending or Jacobian(), None
        try:
            self.collect(jacobian, scale, self.batched, last=True)
        except (RuntimeError, MemoryError) as error:
            if isinstance(error, torch.OutOfMemoryError | MemoryError) or "allocate" in str(error):
                raise self._too_large() from error
            raise
        return jacobian

    def run(self, scale: Tensor) -> Gradients:
        pending = self.store.pending
        if pending and not self.accumulate and not self._stored >= set(pending.columns):
            raise RuntimeError(
                "A micro-batch was stored after the closing combine() was called. Call backward() "
                "on each combine(..., accumulate=True) before the next combine()."
            )
        jacobian = self.gather(scale)
        if self.accumulate:
            self.store.pending = jacobian
            return self.finish({})
        gradients = self.balance.resolve(jacobian)
        self.store.pool.reclaim(self.balance.shared)
        return self.finish(gradients)

    def _check_room(self, first: Gradients) -> None:
        """Beyond the host's memory, the process would be killed rather than get an error."""
        if not hasattr(os, "sysconf"):
            return
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        dense = [g for g in first.values() if g.is_cpu and g.layout is torch.strided]
        # The first test is quick, and knows which gradients are sparse.
        if len(self.graph.roots) * sum(g.nbytes for g in dense) > memory and self._size() > memory:
            raise MemoryError

    def _size(self) -> int:
        graph = self.graph
        return sum(t.nbytes for mask in graph.reach.values() for t in graph.tensors(mask))

    def _too_large(self) -> Exception:
        return torch.OutOfMemoryError(
            f"The Jacobian (every task's gradient) needs {self._size() / 2**20:,.1f} MiB, which "
            "could not be allocated. Use MGDAOptimizer(..., sketch=2**18) or combine(losses, "
            "features=...), which do not keep the tasks' gradients."
        )
