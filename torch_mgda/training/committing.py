"""Commits a step that was taken: the rule's state, the schedule and the summary's totals move on.

That happens at the next `combine`, when the step's losses have had time to reach the CPU.
"""

import math
import warnings
from collections.abc import Collection

from ..passes.losses import merged
from ..reporting.ledger import Streak
from ..reporting.summary import Running, Summary, summarise
from ..rules.base import ByTask, TakenStep
from .open_step import ClosedStep
from .run import Progress, Run


def commit(run: Run) -> None:
    if (step := run.closed) is None:
        return
    before, run.progress, run.closed = run.progress, committed(run), None
    if run.goals.adapter.weighs_shared_only:
        _warn_of_rare_tasks(run, before, step)
    if step.skip_flag and not step.warned and step.was_skipped:
        # The device did so, and only now do we know.
        warn_non_finite(step.suspects, "Skipped the last step")


def _warn_of_rare_tasks(run: Run, before: Progress, step: ClosedStep) -> None:
    """`MGDA` and `Auto` weigh a task only on the steps that measure it."""
    if step.solved:
        if before.has_unmeasured_task:
            run.advice.on_search_for_task(found=run.progress.tasks != before.tasks)
    elif before.measured and len(before.measured.tasks) < len(before.tasks):
        for task in {*step.tasks} - {*before.measured.tasks, *run.goals.excluded}:
            if step.weights.shared.get(task) == 0 and run.goals.setting.priority.get(task, 1):
                run.advice.on_rare_task(repr(task))


def committed(run: Run) -> Progress:
    """The progress with the last step in it. It changes nothing, but may wait for the losses."""
    progress, step, goals = run.progress, run.closed, run.goals
    if step is None:
        return progress
    if step.was_skipped:
        return progress._replace(skips=progress.skips + 1)
    solved, losses = step.solved, merged(step.losses, step.joint)
    taken = TakenStep(
        progress.steps,
        _finite(losses.values),
        _finite(losses.means),
        step.weights.shared,
        solved and solved.measurement,
        losses.batches,
        step.learning_rate,
    )
    state = goals.after_step(solved.state if solved else progress.state, taken)
    ledger = progress.ledger.after_step(
        Streak(
            tuple(losses.values), taken.weights, step.weights.notes, losses.guarded, goals.excluded
        )
    )
    if solved is None:
        # A task that only some ranks had may be rare, so measure until it has been caught.
        new_task = losses.ranks_with_new_task > 0
        return progress._replace(
            state=goals.restarted(state) if new_task else state,
            steps=progress.steps + 1,
            age=progress.age + 1,
            has_unmeasured_task=new_task,
            skips=0,
            ledger=ledger,
        )
    return Progress(
        state=goals.restarted(state) if progress.has_thawed(step.trainable) else state,
        ledger=ledger.after_measuring(solved.report, solved.measurement, solved.with_gradient),
        steps=progress.steps + 1,
        age=1,
        tasks=tuple(dict.fromkeys(progress.tasks + solved.report.tasks)),
        measured=solved.report,
        sharing=solved.sharing.after(progress.sharing),
        trainable=step.trainable,
    )


def summary_of(run: Run) -> Summary:
    progress, goals = committed(run), run.goals
    chosen = [task for goal in goals.goals.values() for task in goal.tasks]
    advice, fields = goals.rule.advice(progress.state.rule), goals.summaries(progress.state)
    running = Running(goals.rule.name, advice, fields, goals.excluded, goals.untrained, chosen)
    return summarise(progress.ledger, progress.measured, running)


def _finite(losses: ByTask) -> ByTask:
    if math.isfinite(sum(losses.values())):
        return losses
    return {task: loss for task, loss in losses.items() if math.isfinite(loss)}


def warn_non_finite(suspects: Collection[str], action: str) -> None:
    culprits = f" for {sorted(suspects)}" if suspects else ""
    message = f"{action}: the gradient is NaN or infinite{culprits}."
    warnings.warn(message, RuntimeWarning, stacklevel=4)
