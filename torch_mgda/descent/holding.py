"""The weights that are held from one measurement to the next."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .geometry import Geometry
from .levels import counts
from .report import Report
from .weights import Measurement, Past, Rule, Weights, choose_weights

# The older measurements' share in the average Gram matrix.
GRAM_DECAY = 0.5
# A gradient that is shorter than usual by more than this factor is held as if it were not.
SHORTEST_BY_CHANCE = 3
# How far below zero the cosine of a gradient with the held update may be. Among many tasks, some
# cosine nearly always is; among few, as in a physics-informed network, it is a warning.
TOLERANCE_PER_TASK, MOST_TOLERANCE = 0.01, 0.1


class HeldTask(NamedTuple):
    weight: float
    head_weight: float
    size: float
    """Its average loss when it was measured, or 0 if it had none."""
    idle: bool
    """It has had neither a loss nor a gradient at any measurement, so nothing is known of it."""

    def shrinkage(self, size_now: float | None) -> float:
        return size_now / self.size if size_now and self.size else 1.0


@dataclasses.dataclass(frozen=True)
class Held:
    tasks: dict[str, HeldTask]
    """All that were ever measured: one that a measurement lacks keeps its older weights."""
    report: Report
    """Of the latest measurement."""
    average_gram: Tensor
    """Over the measurements, in the units of the latest. One batch's matrix is mostly noise."""
    priority: dict[str, float]
    parts: Sequence[tuple[frozenset[int], dict[str, float]]] = ()
    """Parameters that got a solve of their own at the latest measurement, and its weights."""

    def weights(self, sizes: Mapping[str, float]) -> dict[str, float]:
        """For the shared parameters, now that the average losses are `sizes`."""
        return self.following({name: task.weight for name, task in self.tasks.items()}, sizes)

    def following(
        self, weights: Mapping[str, float], sizes: Mapping[str, float]
    ) -> dict[str, float]:
        """Each weight grows as its task's loss has fallen. One without a size stays as it is."""
        return {t: weight / self.tasks[t].shrinkage(sizes.get(t)) for t, weight in weights.items()}

    def latest_weights(self) -> dict[str, float]:
        return dict(zip(self.report.tasks, self.report.weights.tolist()))

    def head_weights(self) -> dict[str, float]:
        return {name: task.head_weight for name, task in self.tasks.items()}

    def report_for(
        self, weights: Mapping[str, float], losses: dict[str, float], age: int
    ) -> Report:
        """The report of a step between measurements, for the tasks in `losses`."""
        old, tasks = self.report, tuple(losses)
        select = _selection(tasks, old.tasks)
        return dataclasses.replace(
            old,
            tasks=tasks,
            weights=select.new_tensor([weights.get(task, 0) for task in tasks]),
            gram=select @ old.gram @ select.T,
            _scales=None if old._scales is None else select @ old._scales,
            losses=select.new_tensor(list(losses.values())),
            age=age,
        )


def _selection(tasks: Sequence[str], among: Sequence[str]) -> Tensor:
    rows = [[task == other for other in among] for task in tasks]
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def still_serve(weights: Mapping[str, float], measurement: Measurement) -> bool:
    """Whether they would lower every loss, give or take the chance conflicts of one batch."""
    geometry = Geometry.from_gram(measurement.gram, measurement.noise)
    held = geometry.norms.new_tensor([weights.get(task, 0) for task in measurement.tasks])
    slopes = geometry.against_units(held * geometry.norms)[geometry.norms > 0]
    tolerance = min(TOLERANCE_PER_TASK * len(slopes), MOST_TOLERANCE)
    return bool((slopes > -tolerance * geometry.length(held)).all())


def _chance_discount(
    report: Report, steepness: Mapping[str, float], sizes: Mapping[str, float]
) -> Tensor:
    """A gradient that was short by chance has a weight that other batches could not bear."""
    usual = [steepness.get(task, 0) * sizes.get(task, 0) for task in report.tasks]
    lengths = report.norms / report.norms.new_tensor(usual)
    return (SHORTEST_BY_CHANCE * lengths).nan_to_num(1).clamp(max=1)


def hold(
    held: Held | None,
    rule: Rule,
    measurement: Measurement,
    fresh: Weights,
    past: Past,
    sizes: Mapping[str, float],
    averaged: bool,
) -> Held:
    """The weights to hold: `fresh`, or with `averaged`, those for the average Gram matrix."""
    tasks, gram = dict(held.tasks if held else {}), measurement.gram
    if held and held.report.tasks == measurement.tasks:
        now = sizes if rule.follows_losses else {}
        # In the older matrix, let each gradient have shrunk as its loss has.
        shrunk = gram.new_tensor([tasks[t].shrinkage(now.get(t)) for t in measurement.tasks])
        gram = gram.lerp(held.average_gram * shrunk.outer(shrunk), GRAM_DECAY)
    chosen = fresh
    if averaged and not callable(rule.method):  # a user's method may count its calls
        chosen = choose_weights(rule, dataclasses.replace(measurement, gram=gram), past)

    has_gradient = (measurement.gram.diagonal() + measurement.head_norms > 0).tolist()
    weights = chosen.report.weights
    if rule.follows_losses:
        weights = weights * _chance_discount(chosen.report, fresh.shapes.steepness, sizes)
    found = zip(weights.tolist(), chosen.head_weights.tolist(), has_gradient)
    for (name, loss), (weight, head_weight, active) in zip(measurement.named_losses.items(), found):
        if active or name not in tasks or tasks[name].idle:
            tasks[name] = HeldTask(
                weight, head_weight, sizes.get(name, 0.0), not (active or counts(loss))
            )
    return Held(tasks, fresh.report, gram, dict(rule.priority))
