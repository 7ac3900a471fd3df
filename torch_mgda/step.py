"""One measuring step, from the losses to one gradient. Read this file first."""

from typing import NamedTuple

from .descent.weights import Rule, choose_weights
from .passes.backward import Backward
from .passes.base import MeasuringPasses
from .passes.gradients import Gradients
from .passes.jacobian import Jacobian
from .passes.totals import gather_totals
from .passes.weighting import Group, Weighting
from .state import Measured, State


class Step(NamedTuple):
    gradients: Gradients
    jacobian: Jacobian
    measured: Measured


def take_step(
    passes: MeasuringPasses, backward: Backward, earlier: Jacobian, rule: Rule, state: State
) -> Step:
    """`earlier` holds the gradients of this step's earlier micro-batches, if there were any."""
    params, ranks = passes.batch.params, passes.batch.ranks

    # 1. Run a backward pass for each task.
    jacobian = passes.measure(backward, earlier)

    # 2. Settle the tasks' order and the shared parameters, alike on every rank.
    sharing = params.sharing(*ranks.agree(list(jacobian.rows), jacobian.named, jacobian.owners()))
    if rule.uses_levels and state.sharing:  # a batch with one task does not make the trunk its head
        sharing = sharing.still_sharing(state.sharing.shared)
    jacobian = jacobian.in_order(sharing.tasks)

    # 3. Bring the gradients' inner products (the Gram matrix) and the losses to the CPU.
    comparison = passes.compare(jacobian, sharing)
    measurement = gather_totals(passes.batch, jacobian, comparison, sharing, rule.uses_levels)

    # 4. Choose a weight for each task.
    weights = choose_weights(rule, measurement, state.past)
    shared, heads = (
        dict(zip(sharing.tasks, w.tolist())) for w in (weights.report.weights, weights.heads)
    )
    weighting = Weighting((Group(sharing.shared, shared),), heads)

    # 5. Add the gradients up with those weights.
    gradients = passes.apply(backward, jacobian, weighting)
    return Step(gradients, jacobian, Measured(measurement, weights, sharing, weighting))
