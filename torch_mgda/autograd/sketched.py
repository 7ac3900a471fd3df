"""MGDA on count sketches: fold each task's gradient and drop it, then run one weighted pass."""

import torch
from torch import Tensor

from .. import kernels
from ..kernels.columns import sum_dtype
from .balance import Balance
from .graph import Graph
from .jacobian import Jacobian
from .passes import Gradients, Passes
from .ranks import Owners
from .tasks import Tasks


class SketchedPasses(Passes):
    """A gradient is kept until a second task reaches its parameter, so heads keep theirs."""

    def __init__(self, tasks: Tasks, graph: Graph, balance: Balance, buckets: int) -> None:
        super().__init__(tasks, graph, balance)
        self.buckets = buckets

    def inputs(self) -> list[Tensor]:
        return self.with_idle_parameters(self.graph.tensors(self.graph.reached))

    def run(self, scale: Tensor) -> Gradients:
        balance, jacobian = self.balance, Jacobian()
        jacobian.begin_batch(self.tasks, scale)
        sketches: dict[str, Tensor] = {}
        folded: Owners = {}
        hides_heads = self.graph.hides_heads()
        for task in self.graph.roots:
            jacobian.add(task, self.task_gradients(task, scale, last=False))
            if hides_heads:
                jacobian.drop_zeros()
            columns = jacobian.columns.items()
            shared = [p for p, c in columns if balance.is_shared(p, len(c) > 1 or p in folded)]
            self._fold(jacobian, shared, sketches)
            folded.update(dict.fromkeys(shared))

        balance.agree(jacobian, folded)
        # Other ranks may have shown more to be shared. With nothing shared, the report is on all.
        own = {p: c for p, c in jacobian.columns.items() if p not in balance.shared}
        compared = [p for p in jacobian.columns if p in balance.shared or not balance.shared]
        self._fold(jacobian, compared, sketches)
        jacobian.columns = own
        column = {row: sketches[name] for name, row in jacobian.tasks.items() if name in sketches}
        comparison = balance.compare([column], [self._new_sketch()], len(jacobian.tasks))
        comparison.approximate = True
        weights = balance.weigh(jacobian, comparison)
        del column, sketches

        mask = self.shared_among(self.graph.reached)
        rows = [jacobian.tasks[self.tasks.names[task]] for task in self.graph.roots]
        seeds = [scale * weights[row] for row in rows]
        combined = self.differentiate(list(self.graph.roots.values()), seeds, mask, last=True)
        return self.finish(balance.combine(jacobian, weights, ()) | combined)

    def _new_sketch(self) -> Tensor:
        params = self.balance.params
        return torch.zeros(self.buckets, dtype=sum_dtype(params), device=params[0].device)

    def _fold(self, jacobian: Jacobian, positions: list[int], sketches: dict[str, Tensor]) -> None:
        """Moves these columns out of the Jacobian, into their tasks' sketches."""
        names = list(jacobian.tasks)
        by_task: dict[str, Gradients] = {}
        for position in positions:
            for row, gradient in jacobian.columns.pop(position).items():
                by_task.setdefault(names[row], {})[position] = gradient
        for name, gradients in by_task.items():
            if name not in sketches:
                sketches[name] = self._new_sketch()
            kernels.sketch(sketches[name], gradients)
