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
from ..graph.parameters import Parameters, trainable_positions
from ..passes.batch import Layout
from ..passes.totals import step_losses
from ..rules.fixed import typical_weight
from ..support import internals
from ..support.host import Readback
from . import grads, refusals
from .measuring import solve_stored
from .run import OpenStep, Progress, Run
from .wrapped import may_use_closure

Closure = Callable[[], Any]

SKIPS_BEFORE_MEASURING = 3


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
        scaled = bool(self.flags)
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
            _warn(self.run.open, "Skipping this step")
            self._close(torch.ones((), device="cpu"), warned=True)
            result = None
        else:  # under a scaler, a skipped step is no news
            self._close(self.flags.get("found_inf"), warned=scaled)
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
                _warn(self.run.open, "Using a zero gradient")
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
        if step.losses:
            book(run)
            step.skipped, step.warned = None if skipped is None else Readback(skipped), warned
            step.jacobian, run.closed = None, step
            if step.solved:
                step.trainable = trainable_positions(self.params)


def book(run: Run) -> None:
    step, run.progress, run.closed = run.closed, booked(run), None
    if step and step.skipped and not step.warned and _was_skipped(step):
        _warn(step, "Skipped the last step")  # the device did, and only now do we know


def booked(run: Run) -> Progress:
    """The progress with the last step in it. That step's losses must be waited for."""
    progress, step, goals = run.progress, run.closed, run.goals
    if step is None:
        return progress
    if _was_skipped(step):
        # One NaN batch changes nothing. But held weights may be the cause, and must not stay.
        skips = progress.skips + 1
        stuck = skips >= SKIPS_BEFORE_MEASURING
        return dataclasses.replace(
            progress, skips=skips, must_measure=progress.must_measure or stuck
        )
    assert step.weights is not None
    losses = {t: x for t, x in step_losses(step.losses, step.joint).items() if math.isfinite(x)}
    weights, solved, ledger = step.weights, step.solved, progress.ledger
    typical = weights._typical or typical_weight(weights.shared) or 1.0
    ledger = ledger.after_step(weights.shared, typical, losses, weights._at_bound)
    if solved is None:
        state = goals.advance(progress.state, losses, weights)
        # A task that only some ranks had may be rare, so measure often until it has been caught.
        new_task = weights._measures_new and any(part.ranks_with_new_task for part in step.losses)
        return dataclasses.replace(
            progress,
            state=goals.restart(state) if new_task else state,
            steps=progress.steps + 1,
            age=progress.age + 1,
            must_measure=new_task,
            skips=0,
            ledger=ledger,
        )
    state = goals.advance(solved.state, losses, weights)
    return Progress(
        state=goals.restart(state) if progress.has_thawed(step.trainable) else state,
        steps=progress.steps + 1,
        age=1,
        tasks=tuple(dict.fromkeys(progress.tasks + solved.report.tasks)),
        measured=solved.report,
        sharing=solved.sharing.after(progress.sharing),
        trainable=step.trainable,
        ledger=ledger.after_measuring(solved.report, solved.with_heads),
    )


def _was_skipped(step: OpenStep) -> bool:
    """With a NaN report, someone may have mended `.grad` and stepped; but nothing was learnt."""
    by_flag = step.skipped is not None and any(step.skipped.get())
    return by_flag or bool(step.solved and step.solved.report.non_finite)


def _warn(step: OpenStep, action: str) -> None:
    culprits = f" for {sorted(step.suspects)}" if step.suspects else ""
    message = f"{action}: the gradient is NaN or infinite{culprits}."
    warnings.warn(message, RuntimeWarning, stacklevel=4)
