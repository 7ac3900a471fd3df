"""Désidéri's rule: scale each gradient, find a direction that lowers every loss, set its length."""

import dataclasses
import math
import statistics
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...descent.geometry import Geometry
from ...descent.measurement import Measurement, of_tasks
from ...descent.methods import DEFAULT_TOL, Method, Solution, check_method, solve
from ...descent.normalize import DEFAULT_DELTA, NEED_POSITIVE_LOSSES, Normalize, Normalizer
from .. import saved
from ..base import ByTask, Rule, Setting, Weights
from ..budget import check_every
from ..goals.priority import read_priority
from .method_state import load_method, save_method
from .mgda_weights import LayerWeights, MGDAWeights

RESCALINGS = ("none", "sum", "median", "geometric", "relative")


class LastWeights(NamedTuple):
    """A task's weights, from the last measurement at which it had a gradient."""

    weight: float
    head_weight: float
    mean_loss: float
    """Its average loss at that time, or 0 if none is kept."""
    idle: bool
    """It has had neither a loss nor a gradient, so nothing is known of it."""
    alone: bool
    """It was the only task of its step."""


class Measured(NamedTuple):
    """What `weigh` leaves for `advance`."""

    measurement: Measurement
    weights: Weights
    layers: tuple[LayerWeights, ...] = ()


@dataclasses.dataclass(frozen=True)
class State:
    previous_losses: dict[str, float] = dataclasses.field(default_factory=dict)
    """For `normalize="decrease"`."""
    last: dict[str, LastWeights] = dataclasses.field(default_factory=dict)
    layers: Sequence[LayerWeights] = ()
    priority: ByTask = dataclasses.field(default_factory=dict)
    """The priority for which the last weights were found."""
    age: int = 0
    """The steps taken since the last measurement, its own included."""
    measured: Measured | None = None


@dataclasses.dataclass(frozen=True)
class MGDA(Rule):
    """The rule of the plain `MGDAOptimizer(optimizer)`. Heads take their plain gradient."""

    method: Method = "min_norm"
    """As in `MGDAOptimizer`."""
    normalize: Normalize = "l2"
    """As in `MGDAOptimizer`, but "relative" needs `Auto`."""
    rescale: str = "median"
    """As in `MGDAOptimizer`, but "relative" needs `Auto`."""
    every: Any = 1
    """The number of steps from one measurement to the next."""
    tol: float = DEFAULT_TOL
    """As in `MGDAOptimizer`."""
    delta: float = DEFAULT_DELTA
    """As in `MGDAOptimizer`."""
    _priority: ByTask = dataclasses.field(default_factory=dict, repr=False)
    """The user's, with 0 for each excluded task."""
    _ignores_conflict: bool = dataclasses.field(default=False, repr=False)
    """Under `primary` the helpers need not descend, so there is no conflict to resolve."""

    def __post_init__(self) -> None:
        check_method(self.method, self.tol)
        normalizer = Normalizer(self.normalize, self.delta)
        object.__setattr__(self, "normalize", normalizer.name or normalizer.numbers)
        if self.rescale not in RESCALINGS:
            raise ValueError(f"Unknown rescale {self.rescale!r}. Use one of {RESCALINGS}.")
        check_every(self.every)
        self._check_own_options()

    def _check_own_options(self) -> None:
        if "relative" in (self.normalize, self.rescale) or self.every == "auto":
            raise ValueError("'relative' and every='auto' need a history. Use rules.Auto.")

    def init(self) -> State:
        return State()

    def due(self, state: State, step: int) -> bool:
        return not state.last or state.age >= self.every or state.priority != self._priority

    def weigh(self, state: State, measurement: Measurement) -> tuple[Weights, State]:
        state = self._with_losses_remembered(state)  # those of an earlier micro-batch
        if self._ignores_conflict:
            measurement = dataclasses.replace(measurement, gram=measurement.gram.diagonal().diag())
        measurement = of_tasks(measurement, switched_on(measurement.tasks, self._priority))
        weights = self._weights(state, measurement) if measurement.tasks else MGDAWeights({}, {})
        state = dataclasses.replace(state, measured=Measured(measurement, weights))
        alone = measurement.tasks if _is_alone(measurement) else ()
        return self._scaled_by_priority(weights, alone, state.last), state

    def hold(self, state: State) -> Weights:
        shared = {task: last.weight for task, last in state.last.items()}
        return self._with_turns_scaled(
            state, MGDAWeights(shared, dict.fromkeys(shared, 1.0), layers=state.layers)
        )

    def advance(self, state: State, losses: ByTask) -> State:
        if (measured := state.measured) is None:
            last = without_awakened(state.last, losses)
            return dataclasses.replace(state, last=last, age=state.age + 1)
        last = remember(state.last, measured.measurement, measured.weights, {})
        previous = self._with_losses_remembered(state).previous_losses
        return State(previous, last, measured.layers, self._priority, age=1)

    def _with_turns_scaled(self, state: State, weights: Weights) -> Weights:
        alone = [task for task, last in state.last.items() if last.alone] if self._priority else ()
        return self._scaled_by_priority(weights, alone, state.last)

    def _scaled_by_priority(
        self, weights: Weights, alone: Collection[str], known: Collection[str]
    ) -> Weights:
        """Where tasks take turns, a priority sets the length of each one's steps."""
        if not (alone and self._priority):
            return weights
        factors = {task: _turn_factor(task, known, self._priority) for task in alone}
        shared, heads = (
            {task: weight * factors.get(task, 1) for task, weight in given.items()}
            for given in (weights.shared, weights.heads or {})
        )
        return dataclasses.replace(weights, shared=shared, heads=heads)

    # One solve.

    def _weights(self, state: State, measurement: Measurement) -> Weights:
        return self._solve(state, measurement, torch.ones_like(measurement.losses))

    def _solve(
        self,
        state: State,
        measurement: Measurement,
        heads: Tensor,
        scales: Tensor | None = None,
        steepness: float = 1.0,
    ) -> Weights:
        """`scales` take the place of `normalize`'s. `steepness` is for `rescale="relative"`."""
        named, losses, norms = measurement.named, measurement.losses, measurement.norms
        normalizer = Normalizer(self.normalize, self.delta)
        priority = losses.new_tensor([self._priority.get(task, 1) for task in measurement.tasks])
        if normalizer.needs_losses and (unfit := (norms > 0) & ~losses.isfinite()).any():
            return MGDAWeights(named(heads.masked_fill(unfit, math.nan)), named(heads))
        if not measurement.shared:
            return MGDAWeights(named(heads * (norms > 0)), named(heads))
        if self.method == "sum":
            return MGDAWeights(named(priority), named(heads))

        if normalizer.name in NEED_POSITIVE_LOSSES:  # a loss of zero counts as solved
            norms = norms.masked_fill(losses == 0, 0)
        if scales is None:
            before = [state.previous_losses.get(task, now) for task, now in named(losses).items()]
            scales = normalizer.scales(measurement.tasks, norms, losses, losses.new_tensor(before))
        # Tasks with a zero gradient are left out of the solve: the minimum-norm point would
        # otherwise be zero, and stop all training.
        weights = torch.zeros_like(losses)
        found = Solution(weights)
        if norms.any():
            on = slice(None) if norms.all() else norms.nonzero()[:, 0]  # a slice copies nothing
            geometry = Geometry.from_gram(measurement.gram[on][:, on], measurement.noise)
            found = solve(geometry, scales[on] * priority[on], self.method, self.tol)
            if not found.vanishes:
                weights[on] = self._rescaled(
                    found.weights, geometry, scales[on], priority[on], steepness
                )
        active = [task for task, norm in named(norms).items() if norm] if found.basis else []
        return MGDAWeights(
            named(weights),
            named(heads),
            scales=named(scales),
            fallback=found.fallback,
            basis=tuple(active[place] for place in found.basis) if found.basis else None,
        )

    def _rescaled(
        self,
        weights: Tensor,
        geometry: Geometry,
        scales: Tensor,
        priority: Tensor,
        steepness: float,
    ) -> Tensor:
        if self._priority:  # it turns the direction, and should leave the length alone
            shares = weights.abs() * scales
            weights = weights * (shares @ priority / shares.sum())
        match self.rescale:
            case "median":
                factor = len(scales) * _log_median(scales)
            case "geometric":
                factor = len(scales) * float(scales.log().mean().exp())
            case "relative":
                factor = len(scales) * steepness / float(weights.abs() @ geometry.norms)
            case "sum":
                factor = geometry.length(torch.ones_like(weights)) / geometry.length(weights)
            case _:
                factor = 1.0
        return weights * factor

    def weigh_layers(self, state: Any, layers: Measurement) -> tuple[ByTask, Any]:
        """A solve of their own, for shared layers that only tasks of weight zero reach.

        Args:
            state: that which `weigh` has just returned.
            layers: the measurement on those layers.
        """
        # A user's method may count its calls, so it is not asked a second time in one step.
        rule = dataclasses.replace(self, method="min_norm") if callable(self.method) else self
        measured, own = state.measured, of_tasks(layers, state.measured.measurement.tasks)
        weights = rule._weights(state, own).shared if own.tasks else {}
        solved = (*measured.layers, (frozenset(layers.shared), weights))
        return weights, dataclasses.replace(state, measured=measured._replace(layers=solved))

    def _with_losses_remembered(self, state: Any) -> Any:
        if self.normalize != "decrease" or not (
            state.measured and state.measured.measurement.shared
        ):
            return state
        measurement = state.measured.measurement
        found = {t: x for t, x in measurement.named(measurement.losses).items() if math.isfinite(x)}
        return dataclasses.replace(state, previous_losses=state.previous_losses | found)

    def configure(self, setting: Setting) -> "MGDA":
        priority = dict(setting.priority) | dict.fromkeys(setting.excluded, 0.0)
        if priority and callable(self.method):
            raise ValueError(
                "priority, limits and fixed have no meaning for a method of your own. Give the "
                "preference to that method, write a Rule, or use method='min_norm'."
            )
        ignores_conflict = setting.primary is not None
        return dataclasses.replace(self, _priority=priority, _ignores_conflict=ignores_conflict)

    def save(self, state: State) -> dict[str, Any]:
        return {
            "previous_losses": dict(state.previous_losses),
            "held": saved.rows(state.last),
            "parts": [[sorted(positions), dict(weights)] for positions, weights in state.layers],
            "priority": dict(state.priority),
            "age": state.age,
            **save_method(self.method),
        }

    def load(self, saved: Any) -> State:
        state = self._read(saved)
        load_method(self.method, saved)
        return state

    def _read(self, stored: dict[str, Any]) -> State:
        return State(
            saved.numbers(stored["previous_losses"]),
            saved.records(LastWeights, stored["held"]),
            [(frozenset(places), saved.numbers(weights)) for places, weights in stored["parts"]],
            read_priority(stored["priority"]),
            int(saved.number(stored["age"])),
        )


def switched_on(tasks: Collection[str], priority: ByTask) -> list[str]:
    return [task for task in tasks if priority.get(task, 1)]


def _turn_factor(task: str, known: Collection[str], priority: ByTask) -> float:
    """The factor on the length of a step that has only this task, and so no direction to turn."""
    others = [priority.get(name, 1) for name in switched_on({task, *known}, priority)]
    return priority.get(task, 1) / statistics.fmean(others) if others else 0.0


def remember(
    last: Mapping[str, LastWeights], measurement: Measurement, weights: Weights, mean_losses: ByTask
) -> dict[str, LastWeights]:
    """A task that this measurement lacks, or has no gradient for, keeps its older weights."""
    last, heads = dict(last), weights.heads or {}
    active = measurement.named(measurement.gram.diagonal() + measurement.head_norms > 0)
    alone = _is_alone(measurement)
    for task, loss in measurement.named(measurement.losses).items():
        if active[task] or task not in last or last[task].idle:
            idle = not (active[task] or (loss and math.isfinite(loss)))
            last[task] = LastWeights(
                weights.shared[task], heads[task], mean_losses.get(task, 0.0), idle, alone
            )
    return last


def _is_alone(measurement: Measurement) -> bool:
    """The other tasks may be missing, or be passed as zeros."""
    return int((measurement.gram.diagonal() + measurement.head_norms).count_nonzero()) == 1


def without_awakened(last: dict[str, LastWeights], losses: ByTask) -> dict[str, LastWeights]:
    """An idle task that has now had a loss counts as new, and so is measured."""
    return {task: kept for task, kept in last.items() if not (kept.idle and losses.get(task))}


def _log_median(scales: Tensor) -> float:
    """The median on a log scale: between two middle values, their geometric mean."""
    ordered = sorted(scales.tolist())
    low, high = ordered[(len(scales) - 1) // 2], ordered[len(scales) // 2]
    return low * math.sqrt(high / low) if low else math.nan
