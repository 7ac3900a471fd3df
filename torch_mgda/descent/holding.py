"""The weights that are held from one measurement to the next."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .levels import counts
from .report import Report
from .weights import Measurement, Past, Rule, Weights, choose_weights

# The older measurements' share in the average Gram matrix.
GRAM_DECAY = 0.5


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

    def head_weights(self, sizes: Mapping[str, float]) -> dict[str, float]:
        return self.following({name: task.head_weight for name, task in self.tasks.items()}, sizes)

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


def lowers_every_loss(weights: Mapping[str, float], measurement: Measurement) -> bool:
    gram = measurement.gram
    slopes = gram @ gram.new_tensor([weights.get(task, 0) for task in measurement.tasks])
    return bool((slopes[gram.diagonal() > 0] > 0).all())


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
    found = zip(chosen.report.weights.tolist(), chosen.head_weights.tolist(), has_gradient)
    for (name, loss), (weight, head_weight, active) in zip(measurement.named_losses.items(), found):
        if active or name not in tasks or tasks[name].idle:
            tasks[name] = HeldTask(
                weight, head_weight, sizes.get(name, 0.0), not (active or counts(loss))
            )
    return Held(tasks, fresh.report, gram, dict(rule.priority))
