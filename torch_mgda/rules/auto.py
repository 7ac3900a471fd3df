"""The rule of `auto`: MGDA on the losses' relative changes, so that no loss's scale matters.

A task's *size* is its average loss. Its *steepness* is its gradient's length over its size: how
fast that loss can fall, as a fraction of itself. docs/explanation/auto.md has the rule in words.
"""

import dataclasses
import math
import statistics
import warnings
from typing import Any, NamedTuple

from torch import Tensor

from ..descent.geometry import Geometry
from ..descent.measurement import Measurement, rearranged
from ..descent.methods import scales_for_sum
from ..descent.normalize import Normalize
from . import mgda, saved
from .base import ByTask, Ceilings, Weights
from .mgda import MGDA, Held
from .priority import switched_on
from .takeover import is_early, takeover_warnings

HEADS = ("plain", "peak", "curvature")

# The averages. Each decay is the share that the past keeps.
LOSS_DECAY, PEAK_DECAY, PRESENCE_DECAY = 0.9, 0.999, 0.95  # at each step
STEEPNESS_DECAY, CURVATURE_DECAY, GRAM_DECAY = 0.8, 0.98, 0.5  # at each measurement
LEAST_CHANGE = 0.01  # one batch whose gradient vanishes must not drag a steepness down for long
# A loss that is below zero by no more than this share of its peak, or this amount, has no sign.
ROUNDING, FLOAT32_ROUNDING = 1e-4, 2e-7
OUTLIER = 100  # a loss of this many times its peak is forgotten, if it does not last

# The weights. These were chosen on validation data; see docs/quality.md.
STEEPNESS_POWER, LEAST_SHARE, HEAD_GAIN = 0.7, 0.5, 30.0
SHORTEST_BY_CHANCE = 3  # a gradient that is shorter than usual by more is held as if it were not
JUMP, CUT_TO = 30, 3  # a loss of over JUMP times its size counts as CUT_TO times, and is measured
# Under momentum, a rare task's step is taken in full before its loss is seen again, and its
# curvature is seldom measured. So its head's weight is kept under RARE_GAIN over its peak loss.
RARE, RARE_GAIN = 0.6, 0.3

# The schedule. A measurement costs up to a plain step for each task, hence the longest interval.
GOOD_BEFORE_GROWING, LONGEST_PER_TASK = 8, 8
OVERSHOOT = 3  # under SGD, a loss of this many times its size calls for a measurement
# How far below zero the cosine of a gradient with the held update may be. Among many tasks, some
# cosine nearly always is; among few, as in a physics-informed network, it is a warning.
TOLERANCE_PER_TASK, MOST_TOLERANCE = 0.01, 0.1


class Level(NamedTuple):
    """A running average of one task's loss."""

    total: float = 0.0
    mass: float = 0.0
    """The sum of the average's weights so far. Dividing by it leaves no bias at the start."""
    low: float = 0.0
    """The lowest loss, if that was negative. Zero is then not its floor, and its size says nothing
    of how far it can fall."""
    peak: float = 0.0
    """The highest that the average has been. It fades slowly, so that no spike counts for ever."""
    calm_size: float = 0.0
    calm_peak: float = 0.0
    """The average and its peak from before a possible outlier; otherwise zero."""
    presence: float = 1.0
    """The running share of the steps that have had this loss."""

    @property
    def size(self) -> float:
        return self.total / self.mass

    @property
    def magnitude(self) -> float:
        """What to expect of the next loss, without its sign."""
        return max(self.peak, -self.low) if self.low else self.size

    def after(self, loss: float) -> "Level":
        total, mass, low, peak, calm_size, calm_peak, presence = self
        if not low and -max(ROUNDING * peak, FLOAT32_ROUNDING) < loss < 0:
            loss = -loss
        if mass == 1 and 0 < loss < total / OUTLIER**2:  # the very first loss was the outlier
            total = mass = peak = 0.0
        elif calm_peak and loss < calm_peak * OUTLIER**0.5:
            total, peak, calm_size, calm_peak = calm_size * mass, calm_peak, 0.0, 0.0
        elif calm_peak and loss * mass < total:  # it has lasted until the average caught up
            calm_size = calm_peak = 0.0
        elif not (calm_peak or low) and loss > OUTLIER * peak > 0:
            calm_size, calm_peak = total / mass, peak
        total, mass = LOSS_DECAY * total + loss, LOSS_DECAY * mass + 1
        peak, low = max(PEAK_DECAY * peak, total / mass), min(low, loss)
        rounding = -low < ROUNDING * total / mass
        presence += (1 - PRESENCE_DECAY) * (1 - presence)
        return Level(total, mass, 0.0 if rounding else low, peak, calm_size, calm_peak, presence)


@dataclasses.dataclass(frozen=True)
class State(mgda.State):
    levels: dict[str, Level] = dataclasses.field(default_factory=dict)
    steepness: dict[str, float] = dataclasses.field(default_factory=dict)
    curvatures: dict[str, float] = dataclasses.field(default_factory=dict)
    gram: Tensor | None = None
    """An average over the measurements, as one batch's is mostly noise."""
    gram_tasks: tuple[str, ...] = ()
    interval: int = 1
    good_in_a_row: int = 0
    levels_before: dict[str, Level] = dataclasses.field(default_factory=dict)
    """During a measuring step, whose losses `levels` then include."""


@dataclasses.dataclass(frozen=True)
class Auto(MGDA):
    """The rule of `MGDAOptimizer.auto`. It has the arguments of `MGDA`, and one more."""

    normalize: Normalize = "relative"
    """As in `MGDAOptimizer`."""
    rescale: str = "relative"
    """As in `MGDAOptimizer`."""
    every: Any = "auto"
    """As in `MGDAOptimizer`."""
    heads: str | None = None
    """As in `MGDAOptimizer`. By default "peak" under Adam and its kin, and else "curvature"."""

    def due(self, state: Any, step: int) -> bool:
        interval = state.interval if self.every == "auto" else self.every
        return not state.held or state.age >= interval or state.priority != self._priority

    def hold(self, state: Any) -> Weights:
        sizes, held = self._followed(state.levels), state.held
        weights = Weights(
            _following({task: kept.weight for task, kept in held.items()}, held, sizes),
            {task: kept.head_weight for task, kept in held.items()},
            _parts=[(places, _following(weights, held, sizes)) for places, weights in state.parts],
            _others=None if self._follows_losses else 1.0,
            _ceilings=self._ceilings(state.levels),
        )
        return self._held(state, self._sparing_rare_heads(weights, state.levels))

    def weigh(self, state: Any, measurement: Measurement) -> tuple[Weights, Any]:
        before = state.levels_before if state.fresh else state.levels
        levels = _after_step(before, measurement.named(measurement.losses))
        state = dataclasses.replace(state, levels=levels, levels_before=before)
        weights, state = super().weigh(state, measurement)
        return self._sparing_rare_heads(weights, levels), state

    def _sparing_rare_heads(self, weights: Weights, levels: dict[str, Level]) -> Weights:
        if self.heads != "curvature" or self.method == "sum" or not weights.heads:
            return weights
        rare = {t: RARE_GAIN / max(v.peak, -v.low) for t, v in levels.items() if v.presence < RARE}
        heads = {task: min(w, rare.get(task, w)) for task, w in weights.heads.items()}
        return dataclasses.replace(weights, heads=heads)

    def _ceilings(self, levels: dict[str, Level]) -> Ceilings:
        levels = levels if self._remembers else {}
        return {task: (JUMP * v.magnitude, CUT_TO * v.magnitude) for task, v in levels.items()}

    def _warnings(self, state: Any, step: int) -> dict[str, str]:
        tasks = switched_on(self._followed(state.levels), self._priority) if is_early(step) else []
        shares = {task: state.levels[task].size / state.levels[task].peak for task in tasks}
        return takeover_warnings(shares, with_heads=state.curvatures)

    def advance(self, state: Any, losses: ByTask) -> State:
        if state.fresh is not None:
            return self._after_measuring(self._with_losses_remembered(state), losses)
        interval, age = state.interval, state.age + 1
        own = {task: loss for task, loss in losses.items() if self._priority.get(task, 1)}
        if any(abs(own.get(t, 0)) > top for t, (top, _) in self._ceilings(state.levels).items()):
            age = max(age, interval if self.every == "auto" else self.every)  # so that it is due
        elif self.heads == "curvature" and _any_above(OVERSHOOT, state.levels, own):
            interval = min(interval, age)  # only a measurement shortens SGD's steps
        return dataclasses.replace(
            state,
            held=mgda.without_awakened(state.held, losses),
            levels=_after_step(state.levels, losses),
            interval=interval,
            age=age,
        )

    def _restart(self, state: Any) -> State:
        return dataclasses.replace(state, gram=None, gram_tasks=(), interval=1, good_in_a_row=0)

    def _weights(self, state: Any, measurement: Measurement) -> Weights:
        found, scales = _relate(state, measurement), None
        if self.normalize == "relative":
            geometry = Geometry.from_gram(measurement.gram, measurement.noise)
            terms = measurement.losses.new_tensor(found.of_each) ** STEEPNESS_POWER
            scales = scales_for_sum(geometry, terms, LEAST_SHARE)
        if self.heads == "plain" or self.method == "sum":
            heads = [1.0] * len(measurement.tasks)
        elif self.heads == "peak":
            heads = [1 / peak for peak in found.peaks]
        else:  # no curvature is known of a head that has had no gradient so far
            pairs = zip(map(found.curvatures.get, measurement.tasks), found.sizes)
            heads = [HEAD_GAIN / curvature if curvature else 1 / size for curvature, size in pairs]
        head_weights = measurement.losses.new_tensor(heads)
        return self._solve(state, measurement, head_weights, scales, found.mean)

    def _after_measuring(self, state: State, losses: ByTask) -> State:
        assert state.fresh is not None
        measurement, weights, parts = state.fresh
        if not measurement.tasks:  # the step had only fixed or limited terms
            return dataclasses.replace(state, fresh=None)
        found, levels = _relate(state, measurement), state.levels
        if losses != measurement.named(measurement.losses):  # it saw only the last micro-batch
            levels = _after_step(state.levels_before, losses)
        sizes, followed, tasks = _sizes(levels), self._followed(levels), measurement.tasks

        # Growing after a single good measurement is too eager: it ruins physics-informed networks.
        before = _following(
            {t: kept.weight for t, kept in state.held.items()}, state.held, followed
        )
        good = state.good_in_a_row + 1 if before and _still_serve(before, measurement) else 0
        growth = 2 if good >= GOOD_BEFORE_GROWING else 1
        interval = min(growth * state.interval, LONGEST_PER_TASK * len(tasks))
        interval = interval if good else max(state.interval // 4, 1)

        gram = measurement.gram
        if state.gram is not None and {*state.gram_tasks} == {*tasks} <= state.held.keys():
            # In the older matrix, let each gradient have shrunk as its loss has.
            shrunk = gram.new_tensor([_shrinkage(state.held[t], followed.get(t)) for t in tasks])
            older = rearranged(state.gram, tasks, state.gram_tasks)
            gram = gram.lerp(older * shrunk.outer(shrunk), GRAM_DECAY)
        norms = measurement.norms
        if self.every == "auto" and interval > 1 and not callable(self.method):
            averaged = dataclasses.replace(measurement, gram=gram)
            weights, norms = self._weights(state, averaged), averaged.norms
        if self._follows_losses:
            # A gradient that was short by chance has a weight that other batches could not bear.
            usual = norms.new_tensor([found.steepness.get(t, 0) * sizes.get(t, 0) for t in tasks])
            cuts = measurement.named(
                (SHORTEST_BY_CHANCE * norms / usual).nan_to_num(1).clamp(max=1)
            )
            weights = Weights({t: w * cuts[t] for t, w in weights.shared.items()}, weights.heads)
        held = mgda.remember(state.held, measurement, weights, sizes)
        learnt = levels, found.steepness, found.curvatures, gram, tasks, interval, good
        return State(state.previous_losses, held, parts, self._priority, 1, None, *learnt)

    @property
    def _follows_losses(self) -> bool:
        """Whether a held weight of the shared parameters grows as its task's loss falls."""
        return "relative" in (self.normalize, self.rescale) and self.method != "sum"

    def _followed(self, levels: dict[str, Level]) -> ByTask:
        return _sizes(levels) if self._follows_losses else {}

    # What the optimizer asks of it.

    def _check_own_options(self) -> None:
        if self.heads not in (*HEADS, None):
            raise ValueError(f"Unknown heads {self.heads!r}. Use one of {HEADS}.")

    def _for_optimizer(self, sets_own_length: bool | None) -> "Auto":
        if sets_own_length is None and self.heads is None:
            warnings.warn(
                "auto does not know this optimizer. As it has eps or betas, it is taken to set "
                "each step's length as Adam does: pass heads='peak' to confirm that, or "
                "heads='curvature' if it steps as SGD does.",
                stacklevel=5,
            )
        suited = "curvature" if sets_own_length is False else "peak"
        return dataclasses.replace(self, heads=self.heads or suited)

    @property
    def name(self) -> str:
        """With only the schedule of `auto`, the weights and their state are those of `MGDA`."""
        return "Auto" if self._remembers else "MGDA"

    @property
    def _remembers(self) -> bool:  # type: ignore[override]
        return self._follows_losses or self.heads != "plain"

    @property
    def _needs_exact_heads(self) -> bool:  # type: ignore[override]
        return self.heads == "curvature"

    @property
    def _variant(self) -> str:  # type: ignore[override]
        return super()._variant + f", heads={self.heads}" * self._remembers

    def init(self) -> State:
        return State()

    def save(self, state: Any) -> dict[str, Any]:
        return super().save(state) | {
            "levels": saved.rows(state.levels),
            "steepness": dict(state.steepness),
            "curvatures": dict(state.curvatures),
            "gram": state.gram,
            "gram_tasks": list(state.gram_tasks),
            "schedule": [state.interval, state.good_in_a_row],
        }

    def _read(self, stored: dict[str, Any]) -> State:
        if not self._remembers:  # it may come from `MGDA`, and lack what follows
            stored = self.save(self.init()) | stored
        tasks, (interval, good_in_a_row) = tuple(stored["gram_tasks"]), stored["schedule"]
        return State(
            **vars(super()._read(stored)),
            levels=saved.records(Level, stored["levels"]),
            steepness=saved.numbers(stored["steepness"]),
            curvatures=saved.numbers(stored["curvatures"]),
            gram=saved.tensor(stored["gram"], len(tasks), len(tasks)) if tasks else None,
            gram_tasks=tasks,
            interval=int(interval),
            good_in_a_row=int(good_in_a_row),
        )


def _after_step(levels: dict[str, Level], losses: ByTask) -> dict[str, Level]:
    """A zero or a NaN most often means that the batch had no labels for the task."""
    counted = {task: loss for task, loss in losses.items() if loss and math.isfinite(loss)}
    updated, new = dict(levels), Level(presence=0.0 if levels else 1.0)
    for task in levels.keys() - counted.keys():
        updated[task] = levels[task]._replace(presence=PRESENCE_DECAY * levels[task].presence)
    return updated | {task: levels.get(task, new).after(loss) for task, loss in counted.items()}


def _sizes(levels: dict[str, Level]) -> dict[str, float]:
    """The average loss of each task whose loss has always been positive."""
    return {task: v.total / v.mass for task, v in levels.items() if not v.low and v.total > 0}


def _any_above(factor: float, levels: dict[str, Level], losses: ByTask) -> bool:
    return any(losses.get(task, 0) > factor * size for task, size in _sizes(levels).items())


def _shrinkage(held: Held, size_now: float | None) -> float:
    return size_now / held.size if size_now and held.size else 1.0


def _following(weights: ByTask, held: dict[str, Held], sizes: ByTask) -> dict[str, float]:
    """Each weight grows as its task's loss has fallen. One without a size stays as it is."""
    return {t: w / _shrinkage(held[t], sizes.get(t)) for t, w in weights.items() if t in held}


def _still_serve(weights: ByTask, measurement: Measurement) -> bool:
    """Whether they would lower every loss, give or take the chance conflicts of one batch."""
    geometry = Geometry.from_gram(measurement.gram, measurement.noise)
    held = geometry.norms.new_tensor([weights.get(task, 0) for task in measurement.tasks])
    slopes = geometry.against_units(held * geometry.norms)[geometry.norms > 0]
    tolerance = min(TOLERANCE_PER_TASK * len(slopes), MOST_TOLERANCE)
    return bool((slopes > -tolerance * geometry.length(held)).all())


class Relative(NamedTuple):
    """The averages, with one more measurement. The lists are in the order of its tasks."""

    steepness: dict[str, float]
    curvatures: dict[str, float]
    of_each: list[float]
    """The steepness of each task."""
    mean: float
    """The geometric mean of those."""
    sizes: list[float]
    peaks: list[float]


def _relate(state: State, measurement: Measurement) -> Relative:
    """A task without a size, as its loss is zero or has been negative, counts as being as steep
    as the others, and gets the size that fits. That ignores both its scale and any constant in it.
    """
    losses, heads = measurement.named(measurement.losses), measurement.named(measurement.head_norms)
    norms = {
        task: norm or heads[task] for task, norm in measurement.named(measurement.norms).items()
    }
    levels, averages = state.levels, _sizes(state.levels)

    # A running geometric mean ignores the rare hard batch of a task that is all but solved.
    known = {t: norm / averages[t] for t, norm in norms.items() if norm and t in averages}
    for task, now in known.items():
        before = state.steepness.get(task, now)
        known[task] = before * max(now / before, LEAST_CHANGE) ** (1 - STEEPNESS_DECAY)
    mean = statistics.geometric_mean(known.values()) if known else 1.0
    sizes = {task: averages.get(task) or norm / mean or math.inf for task, norm in norms.items()}

    # A head's curvature is the recent peak of |gradient|^2 / loss. For a quadratic loss, that is at
    # most twice the greatest curvature, and it rises to that as soon as the steps overshoot. So a
    # head whose gradient is divided by it takes the longest steps that SGD can bear.
    curvatures = dict(state.curvatures)
    for task, size in sizes.items():
        high = max(size, losses[task]) if task in averages else size  # an average lags a jump
        if ratio := heads[task] / high * heads[task]:
            curvatures[task] = max(ratio, CURVATURE_DECAY * curvatures.get(task, 0.0))
    return Relative(
        state.steepness | known,
        curvatures,
        [known.get(task, mean) for task in losses],
        mean,
        list(sizes.values()),
        [levels[task].peak if task in averages else size for task, size in sizes.items()],
    )
