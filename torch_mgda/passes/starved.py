"""Layers that only tasks of weight zero reach.

Such a task's loss falls without its help, through the layers that it shares with the others. But a
layer that only such tasks share would get no gradient at all. So they get a solve of their own on
it. No task can lose by that: those that reach the layer all gain, and the rest are not affected.
"""

import dataclasses
from collections.abc import Callable

import torch

from ..descent.weights import Measurement
from ..graph.parameters import Sharing
from ..host import to_host
from .backward import Backward
from .base import MeasuringPasses, compare_columns
from .gradients import Gradients, stored_values
from .jacobian import Jacobian
from .weighting import Group, TaskWeights, Weighting


def may_starve(sharing: Sharing, measurement: Measurement, weights: TaskWeights) -> bool:
    squares = measurement.gram.diagonal().tolist()
    return sharing.partial and any(s > 0 and not w for s, w in zip(squares, weights.values()))


def feed_starved(
    passes: MeasuringPasses,
    backward: Backward,
    jacobian: Jacobian,
    measurement: Measurement,
    weighting: Weighting,
    gradients: Gradients,
    solve: Callable[[Measurement], TaskWeights],
) -> tuple[Gradients, Weighting]:
    batch, m = passes.batch, len(measurement.tasks)

    def without_gradient(positions: list[int]) -> list[int]:
        found = [gradients.parameters.get(position) for position in positions]
        dense = (torch.zeros(()) if g is None else stored_values(g) for g in found)
        moved = torch.cat(to_host([g.any().float() for g in dense]))
        for place, position in enumerate(positions):
            moved[place] += position in passes.unseen(jacobian)
        return [p for p, flag in zip(positions, batch.ranks.maximum(moved).tolist()) if not flag]

    starved = without_gradient(sorted(weighting.groups[0].positions))
    if not starved:
        return gradients, weighting
    jacobian = passes.with_columns(backward, jacobian, frozenset(starved))
    waiting = [(starved, int(measurement.gram.diagonal().count_nonzero()))]
    while waiting:
        positions, tasks_before = waiting.pop()
        columns = [jacobian.columns.get(position, {}) for position in positions]
        part = compare_columns(batch, columns, [batch.params.tensors[p] for p in positions], m)
        gram = batch.ranks.mean(to_host([part.gram])[0]).view(m, m) / measurement.scale**2
        tasks = int(gram.diagonal().count_nonzero())
        if tasks == tasks_before and len(positions) > 1:  # a stationary point: try each one alone
            waiting += [([position], tasks) for position in positions]
        elif 0 < tasks < tasks_before:
            group = Group(frozenset(positions), solve(dataclasses.replace(measurement, gram=gram)))
            weighting = weighting._replace(groups=(*weighting.groups, group))
            here = group.positions & jacobian.columns.keys()
            gradients |= Gradients(jacobian.weighted_sums(weighting, here))
            if still := without_gradient(positions):
                waiting.append((still, tasks))
    return gradients, weighting
