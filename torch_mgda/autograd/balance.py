"""From a Jacobian to one gradient: who shares what, the Gram matrix, the weights, the sum."""

import dataclasses
import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from .. import kernels
from ..descent.report import Report
from ..descent.rule import Rule
from ..kernels.columns import Column, first
from .jacobian import Jacobian, to_host
from .ranks import Group, Owners, Ranks, merge_owners
from .shards import count_shards, is_sharded, like_parameter


@dataclasses.dataclass
class Comparison:
    """This rank's part of the Gram matrix: the mean over the ranks is the whole."""

    gram: Tensor
    noise: float
    approximate: bool = False

    @classmethod
    def of(cls, columns: Sequence[Column], tasks: int, factor: float = 1.0) -> "Comparison":
        return cls(kernels.gram(columns, tasks) * factor, kernels.noise(columns))


class Balance:
    """Serves one step. `shared` is known after `agree`, and `report` after `weigh`."""

    report: Report

    def __init__(
        self, params: list[Tensor], rule: Rule, chosen: Sequence[Tensor] | None, group: Group
    ) -> None:
        self.params, self.rule = params, rule
        self.positions = {id(param): position for position, param in enumerate(params)}
        self.chosen = None if chosen is None else {self._position(param) for param in chosen}
        self.ranks = Ranks(group, params[0].device)
        self.shards = 0
        """Under FSDP2, the pieces that each parameter is in."""
        if any(map(is_sharded, params)):
            self.shards = count_shards([p for p in params if p.requires_grad], self.ranks.size)
        self.reached: list[int] = []
        self.shared: set[int] = set()

    def _position(self, param: Tensor) -> int:
        if id(param) not in self.positions:
            raise ValueError(
                "shared_params has a tensor that the optimizer does not hold. Pass only parameters "
                "from its param_groups."
            )
        return self.positions[id(param)]

    def is_shared(self, position: int, several_tasks: bool) -> bool:
        return several_tasks if self.chosen is None else position in self.chosen

    def agree(self, jacobian: Jacobian, also: Owners | None = None) -> None:
        """Settles the tasks' order and the shared parameters, the same on every rank."""
        names = list(jacobian.tasks)
        owners: Owners = {
            position: names[next(iter(column))] if len(column) == 1 else None
            for position, column in jacobian.columns.items()
            if position >= 0 and position not in jacobian.vacant
        }
        merge_owners(owners, also or {})
        names, owners = self.ranks.agree(names, jacobian.named, owners)
        jacobian.renumber(names)
        self.reached = sorted(owners)
        self.shared = {p for p, owner in owners.items() if self.is_shared(p, owner is None)}

    def compare(self, columns: Sequence[Column], like: Sequence[Tensor], tasks: int) -> Comparison:
        """For gradients whose mean over the ranks is the true one, or else FSDP2's shards."""
        present = [column for column in columns if column]
        if self.ranks.size == 1 or self.shards or not like:
            return Comparison.of(present, tasks, max(self.shards, 1))
        sums = self.ranks.scatter_sums(columns, like, tasks)
        comparison = Comparison.of([sums], tasks, 1 / self.ranks.size)
        comparison.noise = max(comparison.noise, kernels.noise(present))
        return comparison

    def weigh(self, jacobian: Jacobian, comparison: Comparison, mean: bool = False) -> list[float]:
        """Makes the report. With `mean`, it is about the mean of the micro-batches."""
        tasks = tuple(jacobian.tasks)
        gram, squares, losses, scales, noise = self._gather(jacobian, comparison)
        # A loss scale must not change the weights. Incoming gradients that add up to one are no
        # loss scale, but the weights of a mean over the micro-batches.
        total, last = scales.tolist()
        scale = total if mean or math.isclose(total, 1, rel_tol=1e-5) else last or 1.0
        gram, losses = gram / scale**2, losses / scale

        checked = gram.diagonal() + squares + (losses if self.rule.scaling.needs_losses else 0)
        bad = tuple(task for task, ok in zip(tasks, checked.isfinite().tolist()) if not ok)
        if bad:
            report = Report(tasks, torch.full_like(losses, math.nan), gram, noise, non_finite=bad)
        elif not self.shared:
            report = Report(tasks, (gram.diagonal() > 0).double(), gram, noise)
        else:
            report = self.rule.weigh(tasks, gram, losses, noise)
        self.report = dataclasses.replace(report, approximate=comparison.approximate)
        return self.report.weights.tolist()

    def _gather(
        self, jacobian: Jacobian, comparison: Comparison
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, float]:
        """Brings all that the weights depend on to the host at once, and averages it over ranks."""
        m, batches = len(jacobian.tasks), len(jacobian.batch_tasks)
        unweighted = [c for p, c in jacobian.columns.items() if p >= 0 and p not in self.shared]
        gram, squares, *rest = to_host(
            [
                comparison.gram,
                kernels.gram(unweighted, m).diagonal(),  # only to see whether they are finite
                *jacobian.batch_scales,
                *jacobian.batch_losses,
            ]
        )
        scales, losses = torch.cat(rest[:batches]), torch.zeros_like(squares)
        for names, scale, values in zip(jacobian.batch_tasks, scales, rest[batches:]):
            losses[[jacobian.tasks[name] for name in names]] += scale * values
        extras = scales.new_tensor([scales.sum(), scales[-1], comparison.noise])
        packed = self.ranks.mean(torch.cat([gram, squares, losses, extras]))
        gram, squares, losses, scales, noise = packed.split([m * m, m, m, 2, 1])
        return gram.view(m, m), squares, losses, scales, float(noise)

    def combine(
        self, jacobian: Jacobian, weights: list[float], weighted: Collection[int]
    ) -> dict[int, Tensor]:
        """The weighted sum at the positions in `weighted`, and the plain sum at all others."""
        results, mixed, summed = {}, {}, {}
        for position, column in jacobian.columns.items():
            if position in weighted:
                mixed[position] = column
            elif len(column) > 1:
                summed[position] = column
            else:
                results[position] = first(column)
        for columns, factors in ((mixed, weights), (summed, [1.0] * len(weights))):
            results.update(zip(columns, kernels.combine(list(columns.values()), factors)))
        return results

    def resolve(self, jacobian: Jacobian, mean: bool = False) -> dict[int, Tensor]:
        """The whole way, for a Jacobian with every task's exact gradient."""
        self.agree(jacobian)
        compared = sorted(self.shared) or self.reached  # with nothing shared, just for the report
        columns = [jacobian.columns.get(position, {}) for position in compared]
        like = [self.params[position] for position in compared]
        weights = self.weigh(jacobian, self.compare(columns, like, len(jacobian.tasks)), mean)
        return self.as_gradients(self.combine(jacobian, weights, self.shared))

    def as_gradients(self, local: dict[int, Tensor]) -> dict[int, Tensor]:
        if not self.shards:
            return local
        return {p: like_parameter(tensor, self.params[p]) for p, tensor in local.items()}
