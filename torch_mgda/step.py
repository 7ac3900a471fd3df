"""One measuring step, from the losses to one gradient. Read this file first."""

import dataclasses
import functools
from typing import NamedTuple

from .descent.weights import Past, Rule, choose_weights, weights_for_part
from .passes.backward import Backward
from .passes.base import MeasuringPasses
from .passes.gradients import Gradients
from .passes.jacobian import Jacobian
from .passes.sharing import find_sharing
from .passes.starved import feed_starved, may_starve
from .passes.totals import gather_totals
from .passes.weighting import Group, Weighting
from .state import Measured


class Step(NamedTuple):
    gradients: Gradients
    jacobian: Jacobian
    measured: Measured


def take_step(
    passes: MeasuringPasses, backward: Backward, earlier: Jacobian, rule: Rule, past: Past
) -> Step | None:
    """`earlier` holds the gradients of this step's earlier micro-batches, if there were any.

    Returns None if these passes cannot compare the tasks, so that the exact ones must.
    """
    # 1. Run a backward pass for each task.
    with backward.telling_of_failure():
        jacobian = passes.measure(backward, earlier)

    # 2. Settle the tasks' order and the shared parameters, alike on every rank.
    sharing = find_sharing(passes.batch, jacobian, keep_shared=rule.uses_levels)
    jacobian = jacobian.in_order(sharing.tasks)

    # 3. Bring the gradients' inner products (the Gram matrix) and the losses to the CPU.
    comparison = passes.compare(jacobian, sharing)
    exact_heads = rule.heads == "curvature"
    measurement = gather_totals(passes.batch, jacobian, comparison, sharing, exact_heads)
    if not passes.can_trust(sharing, measurement.gram):
        return None

    # 4. Choose a weight for each task.
    weights = choose_weights(rule, measurement, past)
    weighting = Weighting((Group(sharing.shared, weights.shared),), weights.heads)

    # 5. Add the gradients up with those weights.
    starving = may_starve(sharing, measurement, weights.shared)
    backward = dataclasses.replace(backward, keep_graph=backward.keep_graph or starving)
    gradients = passes.apply(backward, jacobian, weighting)

    # 6. If that leaves a layer without any gradient, solve again for the tasks that reach it.
    if starving:
        solve = functools.partial(weights_for_part, rule, past)
        gradients, weighting = feed_starved(
            passes, backward, jacobian, measurement, weighting, gradients, solve
        )
    return Step(gradients, jacobian, Measured(measurement, weights, sharing, weighting))
