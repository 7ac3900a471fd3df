"""`MGDAHook`: for MMEngine's `Runner`, and so for MMDetection and the other OpenMMLab libraries."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .graph.parts import split_sum
from .optimizer import MGDAOptimizer
from .reporting.logged import metrics_of
from .rules.base import Rule
from .rules.keywords import check_rule
from .storage.checkpoints import KEY
from .support.extras import needs_extra

with needs_extra("mmengine"):
    from mmengine.hooks import Hook
    from mmengine.model import BaseModel, is_model_wrapper
    from mmengine.optim import OptimWrapper, OptimWrapperDict
    from mmengine.registry import HOOKS

__all__ = ["MGDAHook"]

Parsed = tuple[Tensor, dict[str, Tensor]]
"""The loss to train on, and the values to log."""


@HOOKS.register_module()
class MGDAHook(Hook):
    """Wraps the config's optimizer, and combines the entries of the model's loss dict.

    The tasks are those that MMEngine would add up: the keys with "loss" in their name. A list of
    losses is one task. The wrapper is `runner.optim_wrapper.optimizer`.

    Args:
        rule: as in `MGDAOptimizer`: a name such as "balanced", or a `Rule`.
        mgda: further options for it.
        interval: the visualizer gets the `mgda/...` keys once in this many iterations; 0 for never.
    """

    def __init__(
        self,
        rule: str | Rule = "balanced",
        mgda: Mapping[str, Any] | None = None,
        interval: int = 50,
    ) -> None:
        self._options, self._interval = {"rule": rule, **(mgda or {})}, interval
        check_rule(self._options["rule"])

    def before_run(self, runner: Any) -> None:
        """Now the optimizer has been built, and its checkpoint is still to be loaded."""
        wrapper = runner.optim_wrapper
        if isinstance(wrapper, OptimWrapperDict):
            raise NotImplementedError(
                "MGDAHook needs one optimizer. A model with several has a train_step of its own: "
                "wrap them in MGDAOptimizer, and call combine there."
            )
        if not isinstance(wrapper, OptimWrapper) or isinstance(wrapper.optimizer, MGDAOptimizer):
            return  # a run that only evaluates, or a second one
        resumed = KEY in wrapper.optimizer.param_groups[0]  # `runner.resume` was called by hand
        state = wrapper.optimizer.state_dict() if resumed else {}
        wrapper.optimizer = MGDAOptimizer(wrapper.optimizer, **self._options)
        if resumed:
            wrapper.optimizer.load_state_dict(state)

    def before_train(self, runner: Any) -> None:
        if not isinstance(runner.optim_wrapper.optimizer, MGDAOptimizer):
            raise TypeError(f"MGDAHook needs a Runner and an OptimWrapper, not {runner!r}.")
        model = _bare(runner.model)
        parse = functools.partial(type(model).parse_losses, model)
        model.parse_losses = functools.partial(_combine, runner.optim_wrapper.optimizer, parse)

    def after_train(self, runner: Any) -> None:
        del _bare(runner.model).parse_losses

    def after_train_iter(self, runner: Any, *args: Any, **kwargs: Any) -> None:
        optimizer = runner.optim_wrapper.optimizer
        if self.every_n_train_iters(runner, self._interval) and (report := optimizer.report):
            runner.visualizer.add_scalars(metrics_of(report, optimizer.limits), runner.iter + 1)


def _bare(model: Any) -> Any:
    return model.module if is_model_wrapper(model) else model


def _combine(optimizer: MGDAOptimizer, parse: Any, losses: Mapping[str, Any]) -> Parsed:
    total, logged = parse(losses)
    if not (torch.is_grad_enabled() and total.requires_grad):
        return total, logged
    tasks: dict[str, Tensor] | None
    if parse.func is BaseModel.parse_losses:
        tasks = {name: logged[name] for name in losses if "loss" in name}
    else:  # it may have coefficients of its own
        parts = {name: logged.get(name) for name in losses}
        tasks = split_sum(total, {n: x for n, x in parts.items() if getattr(x, "grad_fn", None)})
    if tasks is None:
        raise ValueError(
            "This model's parse_losses makes no weighted sum of the losses that it logs. Put the "
            "coefficients into the loss dict, and keep MMEngine's own parse_losses."
        )
    return optimizer.combine(tasks), logged
