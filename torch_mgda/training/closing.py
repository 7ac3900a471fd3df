"""Closes a step of either kind: steps the wrapped optimizer, or skips it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..distributed import Ranks
from ..support import internals
from . import grads
from .committing import commit, warn_non_finite
from .open_step import OpenStep
from .run import Run
from .stored import add_stored_to_grads
from .wrapped import is_accumulating, learning_rate, may_use_closure, steps_its_own_scaler

Closure = Callable[[], Any]

# Where each step has one task, all must have had their turn by this step.
TURNS = 20


class _NonFiniteError(Exception):
    """Leaves the wrapped optimizer's `step` before that has changed anything."""


class Closing:
    """One call of `step`. `flags` are the attributes that a GradScaler sets for a fused step."""

    def __init__(
        self, run: Run, optimizer: Optimizer, params: list[Tensor], flags: dict[str, Any]
    ) -> None:
        self.run, self.optimizer, self.params, self.flags = run, optimizer, params, flags
        self.losses: list[Any] = []
        """What each call of the closure returned."""

    def step(self, closure: Closure | None = None, **options: Any) -> Any:
        kind: Any = type(self.optimizer)
        if is_accumulating(self.optimizer):
            return None
        own_scaler = steps_its_own_scaler(self.optimizer)
        scaled, skipped = own_scaler or bool(self.flags), None
        try:
            if closure is not None and not own_scaler and may_use_closure(kind):
                self._check_earlier_gradient(closure)
                result = self._step(self._guarded(closure), **options)
            else:
                if closure is not None:
                    self._evaluate(closure)
                if own_scaler:
                    skipped = self._flag()
                else:
                    self._check(by_flag=True)
                result = self._step(**options)
        except _NonFiniteError:
            warn_non_finite(self.run.open.suspects, "Skipping this step")
            self._close(torch.ones((), device="cpu"), warned=True)
            result = None
        else:  # under a scaler, a skipped step is no news
            self._close(self.flags.get("found_inf", skipped), warned=scaled)
        self.run.open = OpenStep()
        return self.losses[0] if result is None and self.losses else result

    def _evaluate(self, closure: Closure) -> None:
        with torch.enable_grad():
            self.losses.append(closure())

    def _flag(self) -> Tensor | None:
        """Completes `.grad`, and looks at it as `_non_finite` does, unless a scaler has."""
        if self.run.open.stored:
            add_stored_to_grads(self.run, self.params)
        self._check_names()
        return None if self.flags else self._non_finite()

    def _check(self, by_flag: bool) -> None:
        if (non_finite := self._flag()) is None:
            return
        # A fused optimizer can skip a step on the device, which spares us a wait for the flag.
        if by_flag and not non_finite.is_cpu and internals.reads_found_inf(self.optimizer):
            self.flags = {"found_inf": non_finite}
        elif non_finite:
            raise _NonFiniteError

    def _check_names(self) -> None:
        """Only now have all micro-batches shown their losses."""
        run = self.run
        if not (run.goals.goals and run.open.tasks):
            return
        tasks = dict.fromkeys(run.open.tasks)
        take_turns = len(tasks.keys() - run.goals.untrained) == 1 and run.progress.steps < TURNS
        if not take_turns:
            run.goals.check_names(dict.fromkeys(run.progress.ledger.tasks) | tasks)

    def _non_finite(self) -> Tensor | None:
        """A flag on the device, set if `.grad` has a NaN or an infinity. None if it cannot have."""
        if not (self.run.open.suspects or self.run.open.unchecked):
            return None
        return grads.non_finite(self.params, Ranks(self.run.options.process_group, self.params))

    def _check_earlier_gradient(self, closure: Closure) -> None:
        """A sharpness-aware step starts from a gradient that is in `.grad` already."""
        if not self.flags and self._non_finite():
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
                warn_non_finite(self.run.open.suspects, "Using a zero gradient")
                self.optimizer.zero_grad(set_to_none=False)
                self.run.open = OpenStep()
            return self.losses[-1]

        return guarded

    def _step(self, *closure: Closure, **options: Any) -> Any:
        vars(self.optimizer).update(self.flags)
        try:
            return self.optimizer.step(*closure, **options)
        finally:
            for name in self.flags:
                delattr(self.optimizer, name)

    def _close(self, skipped: Tensor | None, warned: bool) -> None:
        run, step = self.run, self.run.open
        run.advice.on_step(combined=step.backward_id is not None or step.is_measuring)
        run.hooks_registered = internals.hooks_registered()
        if step.losses:
            commit(run)
            run.closed = step.closed(self.params, skipped, warned, learning_rate(self.optimizer))
