"""Chooses the passes for each call of `combine`, and keeps what lasts between the calls."""

import copy
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..descent.report import Report
from ..descent.rule import Rule
from .balance import Balance
from .exact import ExactPasses, Store
from .features import FeaturePasses
from .fsdp import ShardedExactPasses, ShardedFeaturePasses
from .function import combined_loss
from .graph import Graph
from .jacobian import add
from .passes import Passes
from .ranks import Group, check_group
from .sketched import SketchedPasses
from .tasks import Losses, Tasks, read_losses

Tensors = Tensor | Iterable[Tensor]


def _read_tensors(name: str, tensors: Tensors) -> list[Tensor]:
    if isinstance(tensors, Tensor):
        return [tensors]
    items = list(tensors) if isinstance(tensors, Iterable) else []
    if not items or not all(isinstance(item, Tensor) for item in items):
        raise ValueError(f"{name} must be a tensor or a non-empty sequence of tensors, or None.")
    return items


class Combiner:
    def __init__(
        self, rule: Rule, shared: Tensors | None, sketch: int | None, batched: bool, group: Group
    ) -> None:
        if sketch is not None and (type(sketch) is not int or not 0 < sketch < 2**31):
            raise ValueError(f"sketch must be a positive integer such as 2**18, not {sketch!r}.")
        if sketch and batched:
            raise ValueError("batched=True holds all gradients at once, and sketch none. Drop one.")
        check_group(group)
        self.rule, self.sketch, self.batched, self.group = rule, sketch, batched, group
        self.shared = None if shared is None else _read_tensors("shared_params", shared)
        self.store = Store()
        self.report: Report | None = None
        self.suspects: set[str] = set()
        """The tasks that may have made `.grad` non-finite since the last step."""

    def balance(self, params: list[Tensor]) -> Balance:
        return Balance(params, self.rule, self.shared, self.group)

    def combine(
        self, params: list[Tensor], losses: Losses, features: Tensors | None, accumulate: bool
    ) -> Tensor:
        tasks = read_losses(losses)
        if not torch.is_grad_enabled():
            return tasks.vector.sum()
        balance = self.balance(params)
        points = [] if features is None else _read_tensors("features", features)
        passes = self.plan(tasks, balance, points, accumulate)
        if not passes.graph.roots and balance.ranks.size == 1:
            warnings.warn("Every loss is a constant: this batch has no gradient.", stacklevel=4)
        # With features, a NaN may first appear in the trunk, after the tasks were compared. On a
        # GPU, looking for it would cost a second wait for the device.
        unchecked = isinstance(passes, FeaturePasses) and params[0].is_cpu
        return combined_loss(
            passes, lambda: None if accumulate else self._record(balance.report, unchecked)
        )

    def plan(
        self, tasks: Tasks, balance: Balance, features: list[Tensor], accumulate: bool
    ) -> Passes:
        if any(feature.requires_grad and feature.grad_fn is None for feature in features):
            raise ValueError(
                "A feature is a leaf, so no gradient could flow from it into the trunk. Pass the "
                "trunk's output as it is, without detach()."
            )
        if (features or self.sketch) and (accumulate or self.store.pending):
            raise NotImplementedError(
                "accumulate=True needs the exact mode: features and sketch run the trunk after the "
                "weights are known, when earlier micro-batches' graphs are gone. Leave the flag "
                "out, and the micro-batches' updates add up in .grad."
            )
        if balance.shards and (self.sketch or self.batched):
            raise NotImplementedError("Under FSDP2, leave out sketch and batched.")
        graph = Graph(tasks.vector, features)
        passes: Passes
        if graph.feature_edges:
            at_features = ShardedFeaturePasses if balance.shards else FeaturePasses
            passes = at_features(tasks, graph, balance, self.batched)
        elif self.sketch:
            passes = SketchedPasses(tasks, graph, balance, self.sketch)
        else:
            exact = ShardedExactPasses if balance.shards else ExactPasses
            passes = exact(tasks, graph, balance, self.store, accumulate, self.batched)
        passes.check()
        return passes

    @torch.no_grad()
    def flush(self, params: list[Tensor]) -> None:
        """Solves for the pending micro-batches, outside any backward pass, and adds to `.grad`."""
        if (jacobian := self.store.pending) is None:
            return
        if abs(scale := float(jacobian.batch_scales[-1])) > 1:
            raise RuntimeError(
                f"The stored micro-batches are scaled by {scale:g}, and a GradScaler cannot "
                "unscale what is not yet in .grad. Pass accumulate=False for the last micro-batch."
            )
        self.store.pending = None
        balance = self.balance(params)
        gradients = balance.resolve(jacobian)
        if balance.ranks.size > 1 and not balance.shards:  # no DDP hook will average these
            for position in balance.reached:
                local = gradients.get(position, torch.zeros_like(params[position]))
                gradients[position] = balance.ranks.mean(local.to_dense())
        for position, gradient in gradients.items():
            param = params[position]
            if not gradient.is_sparse:  # fused optimizers need the parameter's memory order
                gradient = torch.empty_like(param).copy_(gradient)
            param.grad = add(param.grad, gradient)
        self._record(balance.report)

    def _record(self, report: Report, unchecked: bool = False) -> None:
        self.report = report
        self.suspects.update(report.non_finite or (report.tasks if unchecked else ()))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"store": Store(self.store.pending)}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Combiner":
        memo[id(self.group)] = self.group  # a process group cannot be copied, but can be shared
        twin = copy.copy(self)
        twin.__dict__ = copy.deepcopy(twin.__dict__, memo)
        return twin
