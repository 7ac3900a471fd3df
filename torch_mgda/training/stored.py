"""Micro-batches that `accumulate=True` has stored, and that no later `combine` has closed."""

import torch
from torch import Tensor

from ..distributed import Ranks
from ..graph.parameters import Parameters
from ..passes.call import Layout
from ..passes.exact import compare_exactly
from . import grads, refusals, weighing
from .heads.feeding import feed_starved_layers, may_starve_layers
from .run import Run


@torch.no_grad()
def add_stored_to_grads(run: Run, params: list[Tensor]) -> None:
    """Solves once for their total, and adds the update to `.grad`."""
    assert run.open.stored is not None
    refusals.check_unscaled(run.open.stored)
    ranks = Ranks(run.options.process_group, params)
    parameters = Parameters(params, run.options.shared_params)
    layout = Layout(parameters, ranks, run.overlapping, run.goals.excluded)
    jacobian = run.open.stored
    run.open.take_jacobian()
    sharing = weighing.sharing_of(run, layout, jacobian)
    jacobian = jacobian.in_order(sharing.tasks)
    comparison = compare_exactly(layout, jacobian, sharing)
    mode = "batched" if run.options.mode.name == "batched" else "exact"
    found = weighing.gather(run, layout, jacobian, comparison, sharing, mode)
    solved = weighing.weigh(run, run.progress.state, found)
    sums = jacobian.weighted_sums(solved.by_parameter)
    if may_starve_layers(found, solved):
        solved = feed_starved_layers(run, layout, found, solved, sums, lambda _: jacobian)
    weighing.record(run, found, solved)
    grads.add_to(params, sums, found.sharing, layout.ranks)
