"""`combine`: reads the losses, and picks the kind of step."""

from typing import Any

import torch
from torch import Tensor

from ..distributed import Ranks, find_wrappers
from ..graph.tasks import Losses, read_losses
from . import closing, refusals
from .held import held_loss
from .measuring import measuring_loss
from .options import Tensors, read_tensors
from .run import Run

# Where each step has one task, all must have had their turn by this step.
TURNS = 20


def combine(
    run: Run, params: list[Tensor], losses: Losses, features: Tensors | None, accumulate: bool
) -> Tensor:
    tasks = read_losses(losses)
    if not torch.is_grad_enabled():
        return tasks.vector.sum()
    closing.book(run)
    earlier = run.progress.tasks if run.goals.remembers else ()
    refusals.check_count(tasks.names, earlier, run.options)
    ranks, points = Ranks(run.options.process_group, params), read_tensors("features", features)
    if ranks.is_initialized and not run.looked_for_wrappers:
        run.looked_for_wrappers = True
        find_wrappers()
    refusals.check_ranks(ranks, params)
    if accumulate or run.open.stored:
        refusals.check_accumulation(points, run.options)

    progress, goals = run.progress, run.goals
    if goals.apart or goals.primary is not None:
        stored = run.open.jacobian.rows if run.open.jacobian else ()
        seen = dict.fromkeys([*progress.ledger.accounts, *progress.tasks, *stored, *tasks.names])
        goals.check_names(seen, more_may_come=len(tasks.names) == 1 and progress.steps < TURNS)
    for topic, message in goals.warnings(progress.state, progress.steps).items():
        run.advice.say(topic, message)

    call = (run, params, ranks, tasks, points, accumulate)
    due = progress.measured is None or progress.must_measure or run.open.is_measuring
    held = None if due or goals.due(progress.state, progress.steps) else held_loss(*call)
    return measuring_loss(*call) if held is None else held


def change_goals(run: Run, **changes: Any) -> None:
    """They act from the next step."""
    goals, known = run.goals.changed(**changes), closing.booked(run).ledger.accounts
    if known:
        goals.check_names(known)
    closing.book(run)  # under the goals that it was taken with
    run.goals, run.assigned = goals, run.assigned | changes.keys()
