"""Closes a step of either kind: steps the wrapped optimizer, or skips, and books what was taken."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..distributed import Ranks
from ..graph.parameters import Parameters
from ..passes.batch import Layout
from ..passes.totals import step_losses
from ..support import internals
from ..support.host import Readback
from . import grads, refusals
from .measuring import solve_stored
from .run import OpenStep, Progress, Run
from .wrapped import may_use_closure

Closure = Callable[[], Any]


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
            result = None
        else:
            self._close()
        self.run.open = OpenStep()
        return self.losses[0] if result is None and self.losses else result

    def _evaluate(self, closure: Closure) -> None:
        with torch.enable_grad():
            self.losses.append(closure())

    def _check(self, by_flag: bool) -> None:
        self._add_stored_micro_batches()
        if self.flags or (non_finite := self._non_finite()) is None:
            return  # a scaler has looked already, or each task's gradient was found finite
        # A fused optimizer can skip a step on the device, which spares us a wait for the flag.
        if by_flag and not non_finite.is_cpu and internals.reads_found_inf(self.optimizer):
            self.flags = {"found_inf": non_finite}
        elif non_finite:
            raise _NonFiniteError

    def _add_stored_micro_batches(self) -> None:
        run, params = self.run, self.params
        if stored := run.open.stored:
            refusals.check_unscaled(stored)
            ranks = Ranks(run.options.process_group, params)
            layout = Layout(Parameters(params, run.options.shared_params), ranks, run.overlapping)
            grads.add_to(params, *solve_stored(run, layout), ranks)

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
                self._warn("Using a zero gradient")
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

    def _warn(self, action: str) -> None:
        culprits = f" for {sorted(self.run.open.suspects)}" if self.run.open.suspects else ""
        message = f"{action}: the gradient is NaN or infinite{culprits}."
        warnings.warn(message, RuntimeWarning, stacklevel=4)

    def _close(self) -> None:
        run, step = self.run, self.run.open
        run.advice.on_step(combined=step.backward_id is not None or step.is_measuring)
        if step.losses:
            book(run)
            flag = self.flags.get("found_inf")
            step.jacobian, step.skipped = None, None if flag is None else Readback(flag)
            run.closed = step


def book(run: Run) -> None:
    run.progress, run.closed = booked(run), None


def booked(run: Run) -> Progress:
    """The progress with the last step in it. That step's losses must be waited for."""
    progress, step, goals = run.progress, run.closed, run.goals
    if step is None or (step.skipped and any(step.skipped.get())):
        return progress
    losses = {t: x for t, x in step_losses(step.losses, step.joint).items() if math.isfinite(x)}
    if step.solved is None:
        state = goals.advance(progress.state, losses)
        # A task that only some ranks had may be rare, so measure often until it has been caught.
        new_task = any(sent.ranks_with_new_task for sent in step.losses)
        return dataclasses.replace(
            progress,
            state=goals.restart(state) if new_task else state,
            steps=progress.steps + 1,
            age=progress.age + 1,
            must_measure=new_task,
        )
    report, state, sharing, _ = step.solved
    if report.non_finite:  # someone has mended `.grad`, and stepped all the same
        return progress
    return Progress(
        goals.advance(state, losses),
        progress.steps + 1,
        age=1,
        tasks=tuple(dict.fromkeys(progress.tasks + report.tasks)),
        measured=report,
        sharing=sharing.after(progress.sharing),
    )
