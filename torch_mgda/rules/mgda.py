"""Désidéri's rule: scale each gradient, find a direction that lowers every loss, set its length."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..descent.geometry import Geometry
from ..descent.measurement import Measurement, of_tasks
from ..descent.methods import DEFAULT_TOL, Method, check_method, solve
from ..descent.normalize import DEFAULT_DELTA, NEED_POSITIVE_LOSSES, Normalize, Normalizer
from . import saved
from .base import ByTask, Part, Rule, Weights
from .priority import emphasis, read_priority, switched_on

RESCALINGS = ("none", "sum", "median", "geometric", "relative")


class Held(NamedTuple):
    """A task's weights, from the last measurement at which it had a gradient."""

    weight: float
    head_weight: float
    size: float
    """Its average loss at that time, or 0 if none is kept."""
    idle: bool
    """It has had neither a loss nor a gradient, so nothing is known of it."""
    alone: bool
    """It was the only task of its step."""


class Fresh(NamedTuple):
    """What `weigh` leaves for `advance`."""

    measurement: Measurement
    weights: Weights
    parts: tuple[Part, ...] = ()


@dataclasses.dataclass(frozen=True)
class State:
    previous_losses: dict[str, float] = dataclasses.field(default_factory=dict)
    """For `normalize="decrease"`."""
    held: dict[str, Held] = dataclasses.field(default_factory=dict)
    parts: Sequence[Part] = ()
    priority: ByTask = dataclasses.field(default_factory=dict)
    """That for which the held weights were found."""
    age: int = 0
    """The steps taken since the last measurement, its own included."""
    fresh: Fresh | None = None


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
        return not state.held or state.age >= self.every or state.priority != self._priority

    def weigh(self, state: State, measurement: Measurement) -> tuple[Weights, State]:
        state = self._with_losses_remembered(state)  # those of an earlier micro-batch
        measurement = of_tasks(measurement, switched_on(measurement.tasks, self._priority))
        weights = self._weights(state, measurement) if measurement.tasks else Weights({}, {})
        state = dataclasses.replace(state, fresh=Fresh(measurement, weights))
        alone = measurement.tasks if _is_alone(measurement) else ()
        return self._emphasised(weights, alone, state.held), state

    def hold(self, state: State) -> Weights:
        shared = {task: held.weight for task, held in state.held.items()}
        return self._held(state, Weights(shared, dict.fromkeys(shared, 1.0), _parts=state.parts))

    def advance(self, state: State, losses: ByTask) -> State:
        if (fresh := state.fresh) is None:
            held = without_awakened(state.held, losses)
            return dataclasses.replace(state, held=held, age=state.age + 1)
        held = remember(state.held, fresh.measurement, fresh.weights, {})
        previous = self._with_losses_remembered(state).previous_losses
        return State(previous, held, fresh.parts, self._priority, age=1)

    def _held(self, state: State, weights: Weights) -> Weights:
        alone = [task for task, held in state.held.items() if held.alone] if self._priority else ()
        return self._emphasised(weights, alone, state.held)

    def _emphasised(
        self, weights: Weights, alone: Collection[str], known: Collection[str]
    ) -> Weights:
        """Where tasks take turns, a priority sets the length of each one's steps."""
        if not (alone and self._priority):
            return weights
        factors = {task: emphasis(task, known, self._priority) for task in alone}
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
            return Weights(named(heads.masked_fill(unfit, math.nan)), named(heads))
        if not measurement.shared:
            return Weights(named(heads * (norms > 0)), named(heads))
        if self.method == "sum":
            return Weights(named(priority), named(heads))

        if normalizer.name in NEED_POSITIVE_LOSSES:  # a loss of zero counts as solved
            norms = norms.masked_fill(losses == 0, 0)
        if scales is None:
            before = [state.previous_losses.get(task, now) for task, now in named(losses).items()]
            scales = normalizer.scales(measurement.tasks, norms, losses, losses.new_tensor(before))
        # Tasks with a zero gradient are left out of the solve: the minimum-norm point would
        # otherwise be zero, and stop all training.
        weights, fallback = torch.zeros_like(losses), False
        if norms.any():
            on = slice(None) if norms.all() else norms.nonzero()[:, 0]  # a slice copies nothing
            geometry = Geometry.from_gram(measurement.gram[on][:, on], measurement.noise)
            weights[on], fallback = self._direction(geometry, scales[on], priority[on], steepness)
        return Weights(named(weights), named(heads), _scales=named(scales), _fallback=fallback)

    def _direction(
        self, geometry: Geometry, scales: Tensor, priority: Tensor, steepness: float
    ) -> tuple[Tensor, bool]:
        """The raw gradients' weights, and whether the exact solver stood in for the method."""
        weights, vanishes, fallback = solve(geometry, scales * priority, self.method, self.tol)
        if vanishes:
            return torch.zeros_like(weights), fallback
        if self._priority:  # it turns the direction, and should leave the length alone
            parts = weights.abs() * scales
            weights = weights * (parts @ priority / parts.sum())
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
        return weights * factor, fallback

    def _weigh_part(self, state: Any, part: Measurement) -> tuple[ByTask, Any]:
        # A user's method may count its calls, so it is not asked a second time in one step.
        rule = dataclasses.replace(self, method="min_norm") if callable(self.method) else self
        fresh, own = state.fresh, of_tasks(part, state.fresh.measurement.tasks)
        weights = rule._weights(state, own).shared if own.tasks else {}
        parts = (*fresh.parts, (frozenset(part.shared), weights))
        return weights, dataclasses.replace(state, fresh=fresh._replace(parts=parts))

    def _with_losses_remembered(self, state: Any) -> Any:
        if self.normalize != "decrease" or not (state.fresh and state.fresh.measurement.shared):
            return state
        measurement = state.fresh.measurement
        found = {t: x for t, x in measurement.named(measurement.losses).items() if math.isfinite(x)}
        return dataclasses.replace(state, previous_losses=state.previous_losses | found)

    # What the optimizer asks of it.

    _remembers, _sums_outside, _equalises = False, True, True

    @property
    def _has_state(self) -> bool:  # type: ignore[override]
        stateful = self.normalize == "decrease" or hasattr(self.method, "state_dict")
        return stateful or self.every != 1 or self._remembers

    @property
    def _variant(self) -> str:  # type: ignore[override]
        method = "own" if callable(self.method) else self.method
        normalize = self.normalize if isinstance(self.normalize, str) else "numbers"
        return f"method={method}, normalize={normalize}, rescale={self.rescale}"

    def _with_priority(self, priority: ByTask) -> "MGDA":
        if priority and callable(self.method):
            raise ValueError(
                "priority, limits and fixed have no meaning for a method of your own. Give the "
                "preference to that method, or use method='min_norm'."
            )
        return dataclasses.replace(self, _priority=priority)

    def save(self, state: State) -> dict[str, Any]:
        return {
            "previous_losses": dict(state.previous_losses),
            "held": saved.rows(state.held),
            "parts": [[sorted(positions), dict(weights)] for positions, weights in state.parts],
            "priority": dict(state.priority),
            "age": state.age,
            "method": self.method.state_dict() if hasattr(self.method, "state_dict") else None,
        }

    def load(self, saved: Any) -> State:
        state = self._read(saved)
        if hasattr(self.method, "load_state_dict") and saved["method"] is not None:
            self.method.load_state_dict(saved["method"])
        return state

    def _read(self, stored: dict[str, Any]) -> State:
        return State(
            saved.numbers(stored["previous_losses"]),
            saved.records(Held, stored["held"]),
            [(frozenset(places), saved.numbers(weights)) for places, weights in stored["parts"]],
            read_priority(stored["priority"]),
            int(saved.number(stored["age"])),
        )


def check_every(every: object) -> None:
    if every != "auto" and (type(every) is not int or every < 1):
        raise ValueError(f"every must be a number of steps, at least 1, or 'auto', not {every!r}.")


def remember(
    held: Mapping[str, Held], measurement: Measurement, weights: Weights, sizes: ByTask
) -> dict[str, Held]:
    """A task that this measurement lacks, or has no gradient for, keeps its older weights."""
    held, heads = dict(held), weights.heads or {}
    active = measurement.named(measurement.gram.diagonal() + measurement.head_norms > 0)
    alone = _is_alone(measurement)
    for task, loss in measurement.named(measurement.losses).items():
        if active[task] or task not in held or held[task].idle:
            idle = not (active[task] or (loss and math.isfinite(loss)))
            held[task] = Held(weights.shared[task], heads[task], sizes.get(task, 0.0), idle, alone)
    return held


def _is_alone(measurement: Measurement) -> bool:
    """The other tasks may be missing, or be passed as zeros."""
    return int((measurement.gram.diagonal() + measurement.head_norms).count_nonzero()) == 1


def without_awakened(held: dict[str, Held], losses: ByTask) -> dict[str, Held]:
    """An idle task that has now had a loss counts as new, and so is measured."""
    return {task: kept for task, kept in held.items() if not (kept.idle and losses.get(task))}


def _log_median(scales: Tensor) -> float:
    """The median on a log scale: between two middle values, their geometric mean."""
    ordered = sorted(scales.tolist())
    low, high = ordered[(len(scales) - 1) // 2], ordered[len(scales) // 2]
    return low * math.sqrt(high / low) if low else math.nan
