"""`MGDAOptimizer`: the `torch.optim` protocol, and `combine`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from . import internals
from .autograd.combiner import Combiner, Tensors
from .autograd.ranks import Group
from .autograd.tasks import Losses
from .descent.methods import DEFAULT_TOL, Method
from .descent.report import Report
from .descent.rule import Rule
from .descent.scalings import DEFAULT_DELTA, Normalize

STATE_KEY = "mgda"
STATE_VERSION = 1
# GradScaler sets these on the optimizer that it is given, for a fused `step` to read.
SCALER_ATTRIBUTES = ("grad_scale", "found_inf")


def _forwarded(name: str) -> Any:
    return property(
        lambda self: getattr(self.optimizer, name),
        lambda self, value: setattr(self.optimizer, name, value),
    )


class MGDAOptimizer(Optimizer):
    """Wraps an optimizer, so that its gradient is a direction that descends every task.

    Args:
        optimizer: any `torch.optim` optimizer whose `step` needs no closure.
        method: "min_norm" (MGDA-I), "mgda2", "mgda3", "sum" (the plain sum, with the report), or
            a callable from the Gram matrix to weights.
        normalize: what divides each gradient first: "none", "l2", "loss", "loss+", "newton",
            "tempered", "decrease", or a positive number for each task (a sequence, or a dict).
        rescale: the update's length: "median", "geometric", "sum" or "none".
        shared_params: the parameters that take the combination; the rest take the plain sum. By
            default, those that several tasks reach.
        sketch: fold each gradient into this many numbers, rather than keep it.
        batched: run the per-task passes as one vectorised pass, which suits GPUs.
        process_group: the ranks that train together; "default" for the default group, if there is
            one, or None to stay local.
        tol: how early MGDA-III may stop.
        delta: the floor under the decrease, for `normalize="decrease"`.

    docs/methods.md explains `method`, `normalize` and `rescale`.

    >>> x = torch.nn.Parameter(torch.zeros(2))
    >>> optimizer = MGDAOptimizer(torch.optim.SGD([x], lr=0.1))
    >>> optimizer.combine({"small": x[0], "large": 100 * x[1]}).backward()
    >>> x.grad
    tensor([10., 10.])
    >>> optimizer.step()
    """

    # Lightning's wrapper subclasses this class and forwards reads, but not writes. So all that
    # changes after construction lives in `optimizer` and `_combiner`.
    param_groups = _forwarded("param_groups")
    state = _forwarded("state")
    defaults = _forwarded("defaults")

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        method: Method = "min_norm",
        normalize: Normalize = "l2",
        rescale: str = "median",
        shared_params: Tensors | None = None,
        sketch: int | None = None,
        batched: bool = False,
        process_group: Group = "default",
        tol: float = DEFAULT_TOL,
        delta: float = DEFAULT_DELTA,
    ) -> None:
        _check_wrapped(optimizer)
        rule = Rule(method, normalize, rescale, tol, delta)
        combiner = Combiner(rule, shared_params, sketch, batched, process_group)
        # `Optimizer.__init__` would make parameter groups anew; this sets up only the hooks.
        self.__setstate__({"optimizer": optimizer, "_combiner": combiner})
        if shared_params is not None:
            combiner.balance(self._params())  # raises now, rather than at the first step

    @internals.outside_compilation
    def combine(
        self, losses: Losses, *, features: Tensors | None = None, accumulate: bool = False
    ) -> Tensor:
        """The sum of the losses, as a scalar whose backward pass leaves MGDA's update in `.grad`.

        Args:
            losses: a dict, whose keys name the tasks, a sequence of scalars, or a 1-D tensor.
            features: the trunk's output, or several. The tasks are then compared there, and the
                trunk is run backwards once (MGDA-UB).
            accumulate: store this micro-batch's gradients. The next call without the flag, or else
                `step`, solves once for the total.
        """
        return self._combiner.combine(self._params(), losses, features, accumulate)

    @property
    def report(self) -> Report | None:
        """Of the latest backward pass that solved for weights."""
        return self._combiner.report

    @internals.fires_own_hooks
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Steps the wrapped optimizer, unless a task's gradient was NaN or infinite."""
        args: tuple[Any, ...] = (self,) if closure is None else (self, closure)
        kwargs: dict[str, Any] = {}
        for hook in internals.optimizer_hooks(self, "step_pre"):
            args, kwargs = hook(self, args, kwargs) or (args, kwargs)
        loss = self._step(*args[1:], **kwargs)
        for hook in internals.optimizer_hooks(self, "step_post"):
            hook(self, args, kwargs)
        return loss

    def _step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        self._combiner.flush(self._params())
        suspects = sorted(self._combiner.suspects)
        self._combiner.suspects.clear()
        from_scaler = {name: vars(self)[name] for name in SCALER_ATTRIBUTES if name in vars(self)}
        if suspects and not all(_is_finite(param.grad) for param in self._params()):
            if not from_scaler:  # to a scaler, an overflow is routine
                warnings.warn(
                    f"Skipping this step: the gradient is NaN or infinite for {suspects}.",
                    RuntimeWarning,
                    stacklevel=3,
                )
            return loss
        vars(self.optimizer).update(from_scaler)
        try:
            self.optimizer.step()
        finally:
            for name in from_scaler:
                delattr(self.optimizer, name)
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clears `.grad`, and any micro-batches that `accumulate=True` has stored."""
        self._combiner.store.pending = None
        self._combiner.suspects.clear()
        self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The wrapped optimizer's, with one more key, "mgda". The bare optimizer loads it too."""
        for hook in internals.optimizer_hooks(self, "state_dict_pre"):
            hook(self)
        ours = {"version": STATE_VERSION, **self._combiner.rule.state_dict()}
        return self._through_hooks(
            "state_dict_post", self.optimizer.state_dict() | {STATE_KEY: ours}
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Loads this class's state, or the bare optimizer's."""
        state = dict(self._through_hooks("load_state_dict_pre", dict(state_dict)))
        ours = state.pop(STATE_KEY, {"version": STATE_VERSION})
        if ours["version"] > STATE_VERSION:
            raise ValueError(
                f"This checkpoint has MGDA state of version {ours['version']}, and this torch_mgda "
                f"reads up to {STATE_VERSION}. Upgrade torch_mgda."
            )
        self.optimizer.load_state_dict(state)
        self._combiner.rule.load_state_dict(ours)
        self._combiner.store.pending = None
        for hook in internals.optimizer_hooks(self, "load_state_dict_post"):
            hook(self)

    def _through_hooks(self, event: str, state: dict[str, Any]) -> dict[str, Any]:
        for hook in internals.optimizer_hooks(self, event):
            replacement = hook(self, state)
            state = state if replacement is None else replacement
        return state

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def __getattr__(self, name: str) -> Any:
        """The wrapped optimizer's other attributes, such as GradScaler's flag for fused steps."""
        if name == "optimizer" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.optimizer, name)

    def __getstate__(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer, "_combiner": self._combiner}

    def __repr__(self) -> str:
        return f"MGDAOptimizer({self.optimizer!r})"


def _check_wrapped(optimizer: Optimizer) -> None:
    if not isinstance(optimizer, Optimizer) or isinstance(optimizer, MGDAOptimizer):
        raise TypeError(
            f"MGDAOptimizer wraps a plain torch.optim optimizer, not a {type(optimizer).__name__}: "
            "MGDAOptimizer(torch.optim.Adam(model.parameters()))."
        )
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        raise TypeError(
            f"{type(optimizer).__name__} evaluates the loss anew within a step, for a line search "
            "or for curvature, but MGDA's direction is not the gradient of any one loss. Use a "
            "first-order optimizer such as Adam, or torch_mgda.pareto.minimize."
        )


def _is_finite(gradient: Tensor | None) -> bool:
    if gradient is None:
        return True
    values = gradient.coalesce().values() if gradient.is_sparse else gradient
    return bool(values.sum(dtype=torch.promote_types(values.dtype, torch.float32)).isfinite())
