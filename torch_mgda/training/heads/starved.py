"""Layers that only tasks of weight zero reach.

Such a task's loss falls without its help, through the layers that it shares with the others. But a
layer that only such tasks share would get no gradient at all. So they get a solve of their own on
it. No task can lose by that: those that reach the layer all gain, and the rest are not affected.
"""

import dataclasses
from collections.abc import Collection, Iterator, Sequence

import torch
from torch import Tensor

from ...descent.measurement import Measurement
from ...graph.parameters import Sharing
from ...passes.base import compare_columns
from ...passes.call import Layout
from ...passes.gradients import stored_values
from ...passes.jacobian import Jacobian
from ...passes.weighting import TaskWeights
from ...support.host import to_host


def may_starve(sharing: Sharing, measurement: Measurement, weights: TaskWeights) -> bool:
    norms = measurement.named(measurement.norms)
    return sharing.partial and any(norm and not weights[task] for task, norm in norms.items())


def find_starved(
    layout: Layout, sums: dict[int, Tensor], among: Collection[int], unseen: Collection[int] = ()
) -> list[int]:
    """Those that have no gradient in `sums` on any rank, and get none that we cannot see."""
    positions = sorted(among)
    dense = (stored_values(sums[p]) if p in sums else torch.zeros(()) for p in positions)
    moved = torch.cat(to_host([g.any().float() for g in dense]))
    moved += moved.new_tensor([position in unseen for position in positions])
    return [p for p, flag in zip(positions, layout.ranks.maximum(moved).tolist()) if not flag]


def layers_to_solve(
    layout: Layout, jacobian: Jacobian, whole: Measurement, scale: float, starved: Sequence[int]
) -> Iterator[Measurement]:
    """The measurement on the starved parameters, if fewer tasks reach those than reach `whole`."""
    m, like = len(whole.tasks), [layout.params.tensors[position] for position in starved]
    part = compare_columns(layout, [jacobian.columns.get(p, {}) for p in starved], like, m)
    gram = layout.ranks.mean(to_host([part.gram])[0]).view(m, m) / scale**2
    tasks, before = (int(g.diagonal().count_nonzero()) for g in (gram, whole.gram))
    if 0 < tasks < before:
        yield dataclasses.replace(whole, gram=gram, shared=tuple(starved))
    elif tasks == before and len(starved) > 1:  # a stationary point: try each one alone
        for position in reversed(starved):
            yield from layers_to_solve(layout, jacobian, whole, scale, [position])
