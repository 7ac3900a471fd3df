"""The rule of `auto`: MGDA on the losses' relative changes, so that no loss's scale matters.

A task's *steepness* is its gradient's norm over its mean loss: how
fast that loss can fall, as a fraction of itself. docs/explanation/auto.md has the rule in words.
"""

import dataclasses
import math
import statistics
import warnings
from typing import Any, NamedTuple

from torch import Tensor

from ...descent.geometry import Geometry
from ...descent.measurement import Measurement, rearranged
from ...descent.methods import scales_for_sum
from ...descent.normalize import Normalize
from .. import saved
from ..base import ByTask, Guard, Setting, Weights
from . import mgda
from .loss_stats import LossStats, means_of, updated_stats
from .mgda import MGDA, LastWeights, switched_on
from .mgda_weights import MGDAWeights
from .takeover import is_early, takeover_warnings

HEADS = ("plain", "peak", "curvature")

# The averages. Each decay is the share that the past keeps.
STEEPNESS_DECAY, CURVATURE_DECAY, GRAM_DECAY = 0.8, 0.98, 0.5  # at each measurement
LEAST_CHANGE = 0.01  # one batch whose gradient vanishes must not drag a steepness down for long

# The weights. These were chosen on validation data; see docs/measurements/quality.md.
STEEPNESS_POWER, LEAST_SHARE, HEAD_GAIN = 0.7, 0.5, 30.0
SHORTEST_BY_CHANCE = 3  # a gradient that is shorter than usual by more is kept as if it were not
JUMP, CUT_TO = 30, 3  # a loss of over JUMP times its mean counts as CUT_TO times, and is measured
# Under momentum, a rare task's step is taken in full before its loss is seen again, and its
# curvature is seldom measured. So its head's weight is kept under RARE_GAIN over its peak loss.
RARE, RARE_GAIN = 0.6, 0.3

# The schedule. A measurement costs up to a plain step for each task, hence the longest interval.
GOOD_BEFORE_GROWING, LONGEST_PER_TASK = 8, 8
OVERSHOOT = 3  # under SGD, a loss of this many times its mean calls for a measurement
# How far below zero the cosine of a gradient with the held update may be. Among many tasks, some
# cosine nearly always is; among few, as in a physics-informed network, it is a warning.
TOLERANCE_PER_TASK, MOST_TOLERANCE = 0.01, 0.1


@dataclasses.dataclass(frozen=True)
class State(mgda.State):
    stats: dict[str, LossStats] = dataclasses.field(default_factory=dict)
    steepness: dict[str, float] = dataclasses.field(default_factory=dict)
    curvatures: dict[str, float] = dataclasses.field(default_factory=dict)
    gram: Tensor | None = None
    """An average over the measurements, as one batch's is mostly noise."""
    gram_tasks: tuple[str, ...] = ()
    interval: int = 1
    good_in_a_row: int = 0
    stats_before: dict[str, LossStats] = dataclasses.field(default_factory=dict)
    """During a measuring step, whose losses `stats` then include."""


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
    """As in `MGDAOptimizer`. By default "peak" under an adaptive optimizer, else "curvature"."""

    def due(self, state: Any, step: int) -> bool:
        interval = state.interval if self.every == "auto" else self.every
        return not state.last or state.age >= interval or state.priority != self._priority

    def hold(self, state: Any) -> Weights:
        mean_losses, last = self._followed(state.stats), state.last
        weights = MGDAWeights(
            _following({task: kept.weight for task, kept in last.items()}, last, mean_losses),
            {task: kept.head_weight for task, kept in last.items()},
            layers=[
                (places, _following(weights, last, mean_losses)) for places, weights in state.layers
            ],
            divides_new_by_loss=self._follows_losses,
            guards={t: Guard(0.0, JUMP * x, CUT_TO * x) for t, x in self._sizes(state).items()},
        )
        return self._with_turns_scaled(state, self._sparing_rare_heads(weights, state.stats))

    def weigh(self, state: Any, measurement: Measurement) -> tuple[Weights, Any]:
        before = state.stats_before if state.measured else state.stats
        stats = updated_stats(before, measurement.named(measurement.losses))
        state = dataclasses.replace(state, stats=stats, stats_before=before)
        weights, state = super().weigh(state, measurement)
        return self._sparing_rare_heads(weights, stats), state

    def _sparing_rare_heads(self, weights: Weights, stats: dict[str, LossStats]) -> Weights:
        if self.heads != "curvature" or self.method == "sum" or not weights.heads:
            return weights
        rare = {t: RARE_GAIN / max(v.peak, -v.low) for t, v in stats.items() if v.presence < RARE}
        heads = {task: min(w, rare.get(task, w)) for task, w in weights.heads.items()}
        return dataclasses.replace(weights, heads=heads)

    def _sizes(self, state: State) -> ByTask:
        """What to expect of each loss. A jump counts only once a measurement has seen its task."""
        sizes = {task: v.magnitude for task, v in state.stats.items()} if self.remembers else {}
        for task in sizes.keys() & state.last.keys():
            measured = state.last[task].mean_loss
            if state.stats[task].peak_before and 0 < JUMP * measured < sizes[task]:
                sizes[task] = measured
        return sizes

    def warnings(self, state: Any, step: int) -> dict[str, str]:
        if self._ignores_conflict or not is_early(step):
            return {}
        tasks = switched_on(self._followed(state.stats), self._priority)
        shares = {task: state.stats[task].mean_loss / state.stats[task].peak for task in tasks}
        return takeover_warnings(shares, with_heads=state.curvatures)

    def advance(self, state: Any, losses: ByTask) -> State:
        if state.measured is not None:
            return self._after_measuring(self._with_losses_remembered(state), losses)
        interval, age = state.interval, state.age + 1
        own = {task: loss for task, loss in losses.items() if self._priority.get(task, 1)}
        if any(abs(own.get(task, 0)) > JUMP * size for task, size in self._sizes(state).items()):
            age = max(age, interval if self.every == "auto" else self.every)  # so that it is due
        elif self.heads == "curvature" and _any_above(OVERSHOOT, state.stats, own):
            interval = min(interval, age)  # only a measurement shortens SGD's steps
        return dataclasses.replace(
            state,
            last=mgda.without_awakened(state.last, losses),
            stats=updated_stats(state.stats, losses),
            interval=interval,
            age=age,
        )

    def restart(self, state: Any) -> State:
        """The state in which the interval between measurements starts again from 1.

        Args:
            state: the present one.
        """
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
            pairs = zip(map(found.curvatures.get, measurement.tasks), found.mean_losses)
            heads = [
                HEAD_GAIN / curvature if curvature else 1 / mean_loss
                for curvature, mean_loss in pairs
            ]
        head_weights = measurement.losses.new_tensor(heads)
        return self._solve(state, measurement, head_weights, scales, found.mean)

    def _after_measuring(self, state: State, losses: ByTask) -> State:
        assert state.measured is not None
        measurement, weights, layers = state.measured
        if not measurement.tasks:  # the step had only fixed or limited terms
            return dataclasses.replace(state, measured=None)
        found, stats = _relate(state, measurement), state.stats
        if losses != measurement.named(measurement.losses):  # it saw only the last micro-batch
            stats = updated_stats(state.stats_before, losses)
        mean_losses, followed, tasks = means_of(stats), self._followed(stats), measurement.tasks

        # Growing after a single good measurement is too eager: it ruins physics-informed networks.
        before = _following(
            {t: kept.weight for t, kept in state.last.items()}, state.last, followed
        )
        good = state.good_in_a_row + 1 if before and _still_serve(before, measurement) else 0
        growth = 2 if good >= GOOD_BEFORE_GROWING else 1
        interval = min(growth * state.interval, LONGEST_PER_TASK * len(tasks))
        interval = interval if good else max(state.interval // 4, 1)

        gram = measurement.gram
        if state.gram is not None and {*state.gram_tasks} == {*tasks} <= state.last.keys():
            # In the older matrix, let each gradient have shrunk as its loss has.
            shrunk = gram.new_tensor([_shrinkage(state.last[t], followed.get(t)) for t in tasks])
            older = rearranged(state.gram, tasks, state.gram_tasks)
            gram = gram.lerp(older * shrunk.outer(shrunk), GRAM_DECAY)
        norms = measurement.norms
        if self.every == "auto" and interval > 1 and not callable(self.method):
            averaged = dataclasses.replace(measurement, gram=gram)
            weights, norms = self._weights(state, averaged), averaged.norms
        if self._follows_losses:
            # A gradient that was short by chance has a weight that other batches could not bear.
            usual = norms.new_tensor(
                [found.steepness.get(t, 0) * mean_losses.get(t, 0) for t in tasks]
            )
            cuts = measurement.named(
                (SHORTEST_BY_CHANCE * norms / usual).nan_to_num(1).clamp(max=1)
            )
            weights = Weights({t: w * cuts[t] for t, w in weights.shared.items()}, weights.heads)
        last = mgda.remember(state.last, measurement, weights, mean_losses)
        learnt = stats, found.steepness, found.curvatures, gram, tasks, interval, good
        return State(state.previous_losses, last, layers, self._priority, 1, None, *learnt)

    @property
    def _follows_losses(self) -> bool:
        """Whether a held weight of the shared parameters grows as its task's loss falls."""
        return "relative" in (self.normalize, self.rescale) and self.method != "sum"

    def _followed(self, stats: dict[str, LossStats]) -> ByTask:
        return means_of(stats) if self._follows_losses else {}

    def _check_own_options(self) -> None:
        if self.heads not in (*HEADS, None):
            raise ValueError(f"Unknown heads {self.heads!r}. Use one of {HEADS}.")

    def configure(self, setting: Setting) -> MGDA:
        if setting.adaptive is None and self.heads is None:
            warnings.warn(
                "auto does not know this optimizer. As it has eps or betas, it is taken to set "
                "each step's length as Adam does: pass heads='peak' to confirm that, or "
                "heads='curvature' if it steps as SGD does.",
                stacklevel=5,
            )
        suited = "curvature" if setting.adaptive is False else "peak"
        return MGDA.configure(dataclasses.replace(self, heads=self.heads or suited), setting)

    @property
    def name(self) -> str:
        """With only the schedule of `auto`, the weights and their state are those of `MGDA`."""
        return "Auto" if self.remembers else "MGDA"

    @property
    def remembers(self) -> bool:
        """Whether a step's weights depend on earlier steps."""
        return self._follows_losses or self.heads != "plain"

    def init(self) -> State:
        return State()

    def save(self, state: Any) -> dict[str, Any]:
        return super().save(state) | {
            "levels": saved.rows(state.stats),
            "steepness": dict(state.steepness),
            "curvatures": dict(state.curvatures),
            "gram": state.gram,
            "gram_tasks": list(state.gram_tasks),
            "schedule": [state.interval, state.good_in_a_row],
        }

    def _read(self, stored: dict[str, Any]) -> State:
        if not self.remembers:  # it may come from `MGDA`, and lack what follows
            stored = self.save(self.init()) | stored
        tasks, (interval, good_in_a_row) = tuple(stored["gram_tasks"]), stored["schedule"]
        return State(
            **vars(super()._read(stored)),
            stats=saved.records(LossStats, stored["levels"]),
            steepness=saved.numbers(stored["steepness"]),
            curvatures=saved.numbers(stored["curvatures"]),
            gram=saved.tensor(stored["gram"], len(tasks), len(tasks)) if tasks else None,
            gram_tasks=tasks,
            interval=int(interval),
            good_in_a_row=int(good_in_a_row),
        )


def _any_above(factor: float, stats: dict[str, LossStats], losses: ByTask) -> bool:
    return any(
        losses.get(task, 0) > factor * mean_loss for task, mean_loss in means_of(stats).items()
    )


def _shrinkage(last: LastWeights, mean_loss: float | None) -> float:
    return mean_loss / last.mean_loss if mean_loss and last.mean_loss else 1.0


def _following(
    weights: ByTask, last: dict[str, LastWeights], mean_losses: ByTask
) -> dict[str, float]:
    """Each weight grows as its task's loss has fallen. One without a mean loss stays as it is."""
    return {t: w / _shrinkage(last[t], mean_losses.get(t)) for t, w in weights.items() if t in last}


def _still_serve(weights: ByTask, measurement: Measurement) -> bool:
    """Whether they would lower every loss, give or take the chance conflicts of one batch."""
    geometry = Geometry.from_gram(measurement.gram, measurement.noise)
    last = geometry.norms.new_tensor([weights.get(task, 0) for task in measurement.tasks])
    slopes = geometry.against_units(last * geometry.norms)[geometry.norms > 0]
    tolerance = min(TOLERANCE_PER_TASK * len(slopes), MOST_TOLERANCE)
    return bool((slopes > -tolerance * geometry.length(last)).all())


class Relative(NamedTuple):
    """The averages, with one more measurement. The lists are in the order of its tasks."""

    steepness: dict[str, float]
    curvatures: dict[str, float]
    of_each: list[float]
    """The steepness of each task."""
    mean: float
    """The geometric mean of those."""
    mean_losses: list[float]
    peaks: list[float]


def _relate(state: State, measurement: Measurement) -> Relative:
    """A task whose loss is zero, or has been negative, counts as being as steep as the others,
    and gets the mean loss that fits. That ignores both its scale and any constant in it.
    """
    losses, heads = measurement.named(measurement.losses), measurement.named(measurement.head_norms)
    norms = {
        task: norm or heads[task] for task, norm in measurement.named(measurement.norms).items()
    }
    stats, averages = state.stats, means_of(state.stats)

    # A running geometric mean ignores the rare hard batch of a task that is all but solved.
    known = {t: norm / averages[t] for t, norm in norms.items() if norm and t in averages}
    for task, now in known.items():
        before = state.steepness.get(task, now)
        known[task] = before * max(now / before, LEAST_CHANGE) ** (1 - STEEPNESS_DECAY)
    mean = statistics.geometric_mean(known.values()) if known else 1.0
    mean_losses = {
        task: averages.get(task) or norm / mean or math.inf for task, norm in norms.items()
    }

    # A head's curvature is the recent peak of |gradient|^2 / loss. For a quadratic loss, that is at
    # most twice the greatest curvature, and it rises to that as soon as the steps overshoot. So a
    # head whose gradient is divided by it takes the longest steps that SGD can bear.
    curvatures = dict(state.curvatures)
    for task, mean_loss in mean_losses.items():
        high = (
            max(mean_loss, losses[task]) if task in averages else mean_loss
        )  # an average lags a jump
        if ratio := heads[task] / high * heads[task]:
            curvatures[task] = max(ratio, CURVATURE_DECAY * curvatures.get(task, 0.0))
    return Relative(
        state.steepness | known,
        curvatures,
        [known.get(task, mean) for task in losses],
        mean,
        list(mean_losses.values()),
        [
            stats[task].peak if task in averages else mean_loss
            for task, mean_loss in mean_losses.items()
        ],
    )
