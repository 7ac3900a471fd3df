"""Gives weights of their own to shared layers that only tasks of weight zero reach.

Only a rule with `heads` comes here: in an ordinary weighted sum, a weight of zero means just that.
"""

from collections.abc import Callable, Collection

from torch import Tensor

from ...passes.call import Layout
from ...passes.jacobian import Jacobian
from ..open_step import Solved
from ..run import Run
from ..weighing import Found
from .starved import find_starved, layers_to_solve, may_starve


def may_starve_layers(found: Found, solved: Solved) -> bool:
    weights = solved.weights
    return weights.heads is not None and may_starve(
        found.sharing, found.measurement, weights.shared
    )


def feed_starved_layers(
    run: Run,
    layout: Layout,
    found: Found,
    solved: Solved,
    sums: dict[int, Tensor],
    columns_for: Callable[[frozenset[int]], Jacobian],
    unseen: Collection[int] = (),
) -> Solved:
    """Puts gradients for such layers in `sums`. `columns_for` gives the tasks' gradients there."""
    starved = find_starved(layout, sums, found.sharing.shared, unseen)
    if not starved:
        return solved
    return _feed(run, layout, columns_for(frozenset(starved)), found, solved, sums, starved)


def _feed(
    run: Run,
    layout: Layout,
    jacobian: Jacobian,
    found: Found,
    solved: Solved,
    sums: dict[int, Tensor],
    starved: list[int],
) -> Solved:
    for layers in layers_to_solve(layout, jacobian, found.measurement, found.losses.scale, starved):
        by_parameter = solved.by_parameter
        own, state = run.goals.weigh_layers(solved.state, layers, by_parameter.shared)
        groups = [*by_parameter.groups, (frozenset(layers.shared), own)]
        solved = solved._replace(state=state, by_parameter=by_parameter._replace(groups=groups))
        sums |= jacobian.weighted_sums(solved.by_parameter, jacobian.columns.keys() & layers.shared)
        if still := find_starved(layout, sums, layers.shared):
            inner = found._replace(measurement=layers)
            solved = _feed(run, layout, jacobian, inner, solved, sums, still)
    return solved
