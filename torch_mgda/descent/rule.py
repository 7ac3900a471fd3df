"""The optimizer's rule for one step: scale, solve, rescale."""

import math
from typing import Any

import torch
from torch import Tensor

from .family import Family
from .methods import DEFAULT_TOL, Method, check_method, solve
from .report import Report
from .scalings import DEFAULT_DELTA, NEED_POSITIVE_LOSSES, Normalize, Scaling, log_median

RESCALINGS = ("none", "sum", "median", "geometric")


class Rule:
    def __init__(
        self,
        method: Method = "min_norm",
        normalize: Normalize = "l2",
        rescale: str = "median",
        tol: float = DEFAULT_TOL,
        delta: float = DEFAULT_DELTA,
    ) -> None:
        check_method(method, tol)
        if rescale not in RESCALINGS:
            raise ValueError(f"Unknown rescale {rescale!r}. Use one of {RESCALINGS}.")
        self.method, self.rescale, self.tol = method, rescale, tol
        self.scaling = Scaling(normalize, delta)
        self.previous_losses: dict[str, float] = {}

    def weigh(self, tasks: tuple[str, ...], gram: Tensor, losses: Tensor, noise: float) -> Report:
        """`gram` is finite. A task with nothing to gain gets weight 0 and holds nobody back."""
        if self.method == "sum":
            return Report(tasks, torch.ones_like(losses), gram, noise)
        norms = gram.diagonal().sqrt()
        if self.scaling.name in NEED_POSITIVE_LOSSES:
            norms = norms.masked_fill(losses == 0, 0)
        now = dict(zip(tasks, losses.tolist()))
        before = losses.new_tensor([self.previous_losses.get(t, loss) for t, loss in now.items()])
        scales = self.scaling.scales(tasks, norms, losses, before)

        weights, fallback = torch.zeros_like(losses), False
        active = norms.nonzero()[:, 0]
        if len(active):
            family = Family.from_gram(gram[active[:, None], active], noise)
            found, vanishes, fallback = solve(family, scales[active], self.method, self.tol)
            if not vanishes:
                weights[active] = found * self._factor(family, found, scales[active])
        if self.scaling.name == "decrease":
            self.previous_losses |= {t: loss for t, loss in now.items() if math.isfinite(loss)}
        return Report(tasks, weights, gram, noise, scales, fallback)

    def _factor(self, family: Family, weights: Tensor, scales: Tensor) -> float:
        if self.rescale == "median":
            return len(scales) * float(log_median(scales))
        if self.rescale == "geometric":
            return len(scales) * float(scales.log().mean().exp())
        if self.rescale == "sum":
            return family.length(torch.ones_like(weights)) / family.length(weights)
        return 1.0

    def state_dict(self) -> dict[str, Any]:
        save = getattr(self.method, "state_dict", None)
        return {"previous_losses": dict(self.previous_losses), "method": save() if save else None}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        load = getattr(self.method, "load_state_dict", None)
        if load and state.get("method") is not None:
            load(state["method"])
        self.previous_losses = dict(state.get("previous_losses", {}))
