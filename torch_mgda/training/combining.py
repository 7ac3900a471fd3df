"""`combine`: reads the losses, and starts a held step or a measuring one."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor

from ..distributed import Ranks, check_not_joined, find_wrappers
from ..graph.tasks import Losses, read_losses
from . import refusals
from .arguments import Arguments
from .committing import commit, committed
from .heads.held_step import per_parameter_loss
from .held import held_loss
from .measuring import MeasuringStep, measuring_loss
from .options import Tensors, read_tensors
from .run import Run
from .schedule import held_weights


def combine(
    run: Run, params: list[Tensor], losses: Losses, features: Tensors | None, accumulate: bool
) -> Tensor:
    tasks = read_losses(losses)
    untrained = run.goals.untrained.intersection(tasks.names) if run.goals.untrained else ()
    if not torch.is_grad_enabled():
        return dataclasses.replace(tasks, untrained=untrained).total()
    commit(run)
    if untrained:
        wanted = wanted_losses(run).intersection(untrained)
        if not wanted and len(untrained) == len(tasks.names):  # nothing is left to do
            return tasks.vector.new_zeros((), requires_grad=True)
        tasks = dataclasses.replace(tasks.without({*untrained} - wanted), untrained=wanted)
    mode, ranks = run.options.mode, Ranks(run.options.process_group, params)
    if features is not None:
        mode = mode._replace(features=tuple(read_tensors("features", features)))
    args = Arguments(run, params, ranks, tasks, mode, accumulate)
    _check(args)
    for topic, message in run.goals.warnings(run.progress.state, run.progress.steps).items():
        run.advice.say(topic, message)

    weights = held_weights(args)
    if weights is None:
        return measuring_loss(args)
    if weights.heads is not None:
        return per_parameter_loss(args, weights, functools.partial(MeasuringStep, run))
    return held_loss(args, weights)


def _check(args: Arguments) -> None:
    run = args.run
    earlier = run.progress.tasks if run.goals.adapter.remembers else ()
    refusals.check_count(args.tasks.names, earlier, run.options)
    if args.ranks.is_initialized and not run.looked_for_wrappers:
        run.looked_for_wrappers = True
        find_wrappers()
    check_not_joined(args.ranks, args.params)
    if args.accumulate or run.open.stored:
        refusals.check_accumulation(args.mode)


def wanted_losses(run: Run) -> set[str]:
    """The untrained losses that this step would measure."""
    commit(run)
    return run.goals.wanted(run.progress.state)


def change_goals(run: Run, **changes: Any) -> None:
    """The new goals act from the next step."""
    goals = run.goals.changed(**changes)
    if seen := committed(run).ledger.tasks:
        goals.check_names(seen)
    commit(run)  # the last step counts under the goals that it was taken with
    run.progress = run.progress._replace(state=goals.carried_over(run.progress.state))
    run.goals, run.assigned = goals, run.assigned | changes.keys()
