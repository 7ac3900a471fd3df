"""Steps the wrapped optimizer, unless the gradient is NaN or infinite."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from . import internals
from .engine import Engine
from .wrapped import may_use_closure

Closure = Callable[[], Any]


class _NonFiniteError(Exception):
    """Leaves the wrapped optimizer's `step` before that has changed anything."""


class Stepper:
    """One call of `step`. `flags` are the attributes that a GradScaler sets for a fused step."""

    def __init__(
        self, optimizer: Optimizer, engine: Engine, params: list[Tensor], flags: dict[str, Any]
    ) -> None:
        self.optimizer, self.engine, self.params, self.flags = optimizer, engine, params, flags
        self.losses: list[Any] = []
        """What each call of the closure returned."""

    def run(self, closure: Closure | None = None, **options: Any) -> Any:
        kind: Any = type(self.optimizer)
        try:
            if closure is not None and may_use_closure(kind):
                self._check_earlier_gradient(closure)
                result = self._step(self._guarded(closure), **options)
            else:
                if closure is not None:
                    self._evaluate(closure)
                self._check(by_flag=True)
                result = self._step(**options)
        except _NonFiniteError:
            self._warn("Skipping this step")
            self.engine.discard_step()
            result = None
        else:
            self.engine.close_step(self.flags.get("found_inf"))
        return self.losses[0] if result is None and self.losses else result

    def _evaluate(self, closure: Closure) -> None:
        with torch.enable_grad():
            self.losses.append(closure())

    def _check(self, by_flag: bool) -> None:
        self.engine.flush(self.params)
        if self.flags or (non_finite := self.engine.non_finite(self.params)) is None:
            return  # a scaler has looked already, or each task's gradient was found finite
        # A fused optimizer can skip a step on the device, which spares us a wait for the flag.
        if by_flag and not non_finite.is_cpu and internals.reads_found_inf(self.optimizer):
            self.flags = {"found_inf": non_finite}
        elif non_finite:
            raise _NonFiniteError

    def _check_earlier_gradient(self, closure: Closure) -> None:
        """A sharpness-aware step starts from a gradient that is in `.grad` already."""
        if not self.flags and self.engine.non_finite(self.params):
            self._evaluate(closure)  # Lightning insists that it is called
            self._check(by_flag=False)

    def _guarded(self, closure: Closure) -> Closure:
        versions = internals.versions(self.params)

        def guarded() -> Any:
            self._evaluate(closure)
            try:
                self._check(by_flag=False)
            except _NonFiniteError:
                if len(self.losses) == 1 and internals.versions(self.params) == versions:
                    raise
                # The optimizer has moved the parameters to look ahead, and must move them back.
                self._warn("Using a zero gradient")
                self.optimizer.zero_grad(set_to_none=False)
                self.engine.discard_step()
            return self.losses[-1]

        return guarded

    def _step(self, *closure: Closure, **options: Any) -> Any:
        vars(self.optimizer).update(self.flags)
        try:
            return self.optimizer.step(*closure, **options)
        finally:
            for name in self.flags:
                delattr(self.optimizer, name)

    def _warn(self, action: str) -> None:
        culprits = f" for {self.engine.suspects()}" if self.engine.suspects() else ""
        message = f"{action}: the gradient is NaN or infinite{culprits}."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
