"""Settles which parameters the tasks share, from the graph and from the gradients themselves.

The graph shows that every task reaches an output layer such as `nn.Linear(width, tasks)`. Only the
gradients show that each task has its own row, so that the layer is a set of heads.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributed import View
from ..graph.parameters import Sharing
from ..kernels.columns import Column, make_plain
from ..support.host import to_host
from .call import Layout
from .jacobian import Jacobian


class Overlap(NamedTuple):
    """A parameter in neither set has no gradient but zeros, and so shows nothing."""

    overlapping: set[int]
    divided: set[int]


def find_sharing(
    layout: Layout, jacobian: Jacobian, keep_shared: bool, earlier_tasks: Collection[str] = ()
) -> Sharing:
    """With `keep_shared`, a parameter that was shared stays so, though only one task is present."""
    params, ranks, known = layout.params, layout.ranks, layout.overlapping
    weighed = jacobian.without(layout.excluded)  # or a penalty on all parameters would hide heads
    unknown = () if params.chosen else weighed.columns.keys() - known
    use = find_overlap({p: weighed.columns[p] for p in unknown if len(weighed.columns[p]) > 1})
    unseen = (p for p, owner in jacobian.not_kept.items() if owner is None and not params.chosen)
    owners = jacobian.owners()
    view = ranks.agree(
        View(
            tasks=tuple(jacobian.rows),
            named=jacobian.named,
            owners=owners,
            weighed_owners=owners if weighed is jacobian else weighed.owners(),
            overlapping=use.overlapping.union(unseen) - known,
            partial=len(jacobian.micro_batches) > 1 or jacobian.may_share_partly,
            needs_whole_gradients=jacobian.needs_whole_gradients,
        )
    )
    several, several_weighed = (
        {position for position, owner in found.items() if owner is None}
        for found in (view.owners, view.weighed_owners)
    )
    overlapping = known.union(view.overlapping)
    if params.chosen:
        shared, divided = params.chosen & view.owners.keys(), set()
    else:
        if not ranks.alone and (doubtful := sorted(several_weighed - overlapping)):
            use = _overlap_over_ranks(layout, weighed.in_order(view.tasks), doubtful)
            overlapping |= use.overlapping
        shared = frozenset(several_weighed - use.divided | several & overlapping)
        if keep_shared:
            shared |= overlapping & view.owners.keys()
        # With nothing else to share, as for `[x[0], x[1]]`, the user means these to be shared.
        # A rule's only task shares with the goals' tasks, unless others take turns with it.
        is_only_task = len({*view.tasks, *earlier_tasks} - layout.excluded) < 2
        shared = shared or frozenset(several if is_only_task else several_weighed)
        divided = several - shared
    return Sharing(
        view.tasks,
        view.owners,
        frozenset(shared),
        frozenset(divided),
        overlapping,
        view.partial,
        view.needs_whole_gradients,
    )


def find_overlap(columns: Mapping[int, Column]) -> Overlap:
    """Looks at this rank's gradients alone."""
    most = to_host([_most_tasks_in_an_element(column) for column in columns.values()])
    return _as_overlap(columns, map(int, most))


def _as_overlap(positions: Iterable[int], most_tasks: Iterable[int]) -> Overlap:
    most = dict(zip(positions, most_tasks))
    return Overlap({p for p, n in most.items() if n > 1}, {p for p, n in most.items() if n == 1})


def _most_tasks_in_an_element(column: Column) -> Tensor:
    """0, 1, or 2 for several."""
    first, *others = make_plain(column)[0].values()
    once = first != 0
    twice = torch.zeros_like(once)
    for gradient in others:
        used = gradient != 0
        twice |= once & used
        once |= used
    return once.any().float() + twice.any()


def _overlap_over_ranks(layout: Layout, jacobian: Jacobian, positions: list[int]) -> Overlap:
    """Two tasks may use one element although no one rank has seen them both do so."""
    ranks, most = layout.ranks, []
    for position in positions:
        column, param = jacobian.columns.get(position, {}), layout.params.tensors[position]
        if ranks.sharded:  # its gradients are those of all ranks already, but only a piece of them
            most.append(
                ranks.maximum(_most_tasks_in_an_element(column) if column else torch.zeros(()))
            )
            continue
        # For each element: the last row that uses it, and the first, counted from the other end.
        ends = torch.zeros(2, *param.shape, dtype=torch.int32, device=param.device)
        for row, gradient in column.items():
            used = gradient.to_dense() != 0
            ends = ends.maximum(
                torch.stack([used * (row + 1), used * (len(jacobian.rows) - row)]).int()
            )
        last, first = ranks.maximum(ends)
        most.append(last.any().float() + (last + first > len(jacobian.rows) + 1).any())
    return _as_overlap(positions, map(int, to_host(most)))
