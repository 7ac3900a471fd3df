"""`combine`: reads the losses, and picks the kind of step."""

import torch
from torch import Tensor

from ..distributed import Ranks, find_ddp_wrappers
from ..graph.tasks import Losses, read_losses
from . import closing, refusals
from .held import held_loss
from .measuring import measuring_loss
from .options import Tensors, read_tensors
from .run import Run


def combine(
    run: Run, params: list[Tensor], losses: Losses, features: Tensors | None, accumulate: bool
) -> Tensor:
    tasks = read_losses(losses)
    if not torch.is_grad_enabled():
        return tasks.vector.sum()
    closing.book(run)
    ranks, points = Ranks(run.options.process_group, params), read_tensors("features", features)
    if ranks.size > 1 and not run.looked_for_ddp:
        run.looked_for_ddp = True
        find_ddp_wrappers()
    refusals.check_ranks(ranks, params)
    if accumulate or run.open.stored:
        refusals.check_accumulation(points, run.options)

    progress, call = run.progress, (run, params, ranks, tasks, points, accumulate)
    due = progress.measured is None or progress.must_measure or run.open.is_measuring
    held = None if due or run.goals.due(progress.state, progress.steps) else held_loss(*call)
    return measuring_loss(*call) if held is None else held
