"""One step, from the losses to one gradient. Read this file first."""

from collections.abc import Mapping
from typing import NamedTuple

from .descent.report import Report
from .descent.weights import Measurement, Rule, choose_weights
from .graph.parameters import Sharing
from .passes.backward import Backward
from .passes.base import Passes
from .passes.gradients import Gradients
from .passes.jacobian import Jacobian
from .passes.totals import gather_totals


class Step(NamedTuple):
    gradients: Gradients
    report: Report
    measurement: Measurement
    sharing: Sharing


def take_step(
    passes: Passes,
    backward: Backward,
    earlier: Jacobian,
    rule: Rule,
    previous_losses: Mapping[str, float],
) -> Step:
    """`earlier` holds the gradients of this step's earlier micro-batches, if there were any."""
    params, ranks = passes.batch.params, passes.batch.ranks

    # 1. Run a backward pass for each task.
    jacobian = passes.measure(backward, earlier)

    # 2. Settle the tasks' order and the shared parameters, alike on every rank.
    sharing = params.sharing(*ranks.agree(list(jacobian.rows), jacobian.named, jacobian.owners()))
    jacobian = jacobian.in_order(sharing.tasks)

    # 3. Bring the gradients' inner products (the Gram matrix) and the losses to the CPU.
    measurement = gather_totals(jacobian, passes.compare(jacobian, sharing), sharing, ranks)

    # 4. Choose a weight for each task.
    report = choose_weights(rule, measurement, previous_losses)

    # 5. Add the gradients up with those weights.
    gradients = passes.apply(backward, jacobian, sharing, report.weights.tolist())
    return Step(gradients, report, measurement, sharing)
