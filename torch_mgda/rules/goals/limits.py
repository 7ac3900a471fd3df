"""`limits`: keep a loss's mean at or under a value. It adds no backward pass between measurements.

weight = typical weight x pressure x parity. `controller.py` sets the pressure.
"""

import math
import numbers
import statistics
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ...descent.measurement import Measurement
from .. import saved
from ..base import ByTask, Guard, TakenStep
from ..estimate import SETTLED, Estimate
from .base import Draft, Goal, LastStep, typical_weight
from .controller import Controller

NORM_RATE = 0.2  # at each measurement
COEFFICIENT_DECAY = 0.98  # the share that the past keeps, at each step
LEAST_NORM = 0.03  # as a share of its peak, so that a vanishing gradient gets no endless weight
LEAST_PARITY = 1 / 3  # as a share of that of the peaks, so that solved tasks leave it some weight
MOST_RISE = 1.3  # of a weight, in one step
JUMP, RECOVERY = 5.0, 1.002  # in the controller's units; of `caution`, in one step


def _followed(estimate: Estimate, norm: float, may_fall: float = 1.0) -> Estimate:
    """A doubled norm is followed at once. `may_fall` is the share of a fall that counts."""
    median = estimate.after(norm).value
    if median > 2 * estimate.value:
        return estimate.after(norm)
    return estimate.after(norm, NORM_RATE * (may_fall if median < estimate.value else 1.0))


class Limited(NamedTuple):
    """The state of one limited loss. Its weights are relative to the typical one."""

    controller: Controller | None = None
    own: Estimate = Estimate()
    others: Estimate = Estimate()
    """The norms of its gradient, and of the other tasks' update."""
    inherited: float = 0.0
    """The weight that it had before it had a limit, until both norms are known."""
    last_weight: float = 1.0
    caution: float = 1.0
    """A factor on `ceiling`. It is halved whenever the loss jumps."""
    coefficient: float = 0.0
    """The moving average of its weight, for the summary."""
    batches: int = 1
    """As in the last `TakenStep`."""
    opposition: float = 0.0
    """The squared cosine of its gradient with the others' update, or 0 if they do not conflict."""
    first_losses: tuple[float, ...] = ()
    """The controller starts from their median."""

    @property
    def parity(self) -> float:
        """The weight at which its gradient is as large as the other tasks' update."""
        if not (self.own.value and self.others.value):
            return self.inherited or 1.0
        recent = self.others.value / max(self.own.value, LEAST_NORM * self.own.peak)
        return max(recent, LEAST_PARITY * self.others.peak / self.own.peak)

    def weight(self, limit: float) -> float:
        pressure = (self.controller or Controller.at(limit)).pressure(limit)
        return min(pressure * self.parity, MOST_RISE * self.last_weight)

    @property
    def ceiling(self) -> float:
        """The most weight that SGD is trusted to bear: that which makes the two peaks equal."""
        equal = max(self.inherited, 1.0)
        if self.own.peak and self.others.peak:  # a rise counts before the median has confirmed it
            equal = self.others.peak / max(self.own.peak, self.own.samples[-1] / 2)
        return max(self.caution * equal, min(1.0, equal / 10))

    def observed(self, own: float, others: float, cosine: float) -> "Limited":
        """At the cap, a gradient that shrinks gains weight only as far as it opposes the others.

        Otherwise it is noise, which shrinks with the learning rate whatever the weight.
        """
        at_cap = self.controller is not None and self.controller.saturated_steps > 0
        opposition = min(cosine, 0.0) ** 2 if own else self.opposition
        now = self._replace(
            own=_followed(self.own, own, opposition if at_cap else 1.0),
            others=_followed(self.others, others),
            opposition=opposition,
        )
        if now.controller and now.inherited and now.own.value and now.others.value:
            controller = now.controller.scaled(now.inherited / now.parity)
            return now._replace(controller=controller, inherited=0.0)
        return now

    def jump(self, limit: float) -> tuple[float, float]:
        """A center, and the distance from it beyond which the loss has jumped."""
        if self.controller is None:
            return limit, math.inf
        center = max(self.controller.mean, limit)
        return center, JUMP * max(self.controller.unit(limit), center - limit)

    def after(self, loss: float, limit: float, coefficient: float, step: TakenStep) -> "Limited":
        center, threshold = self.jump(limit)
        caution = self.caution / 2 if loss - center > threshold else RECOVERY * self.caution
        earlier = self.coefficient or coefficient
        first_losses = (*self.first_losses, loss)[:SETTLED]
        controller = self.controller
        if controller is None or len(self.first_losses) < SETTLED:
            controller = Controller.at(statistics.median_low(first_losses))
        return self._replace(
            controller=controller.after(loss, limit, self.opposition, step.learning_rate),
            first_losses=first_losses,
            last_weight=self.weight(limit),
            caution=max(1e-3, min(caution, 1.0)),
            coefficient=coefficient + COEFFICIENT_DECAY * (earlier - coefficient),
            batches=step.batches,
        )


State = dict[str, Limited]


class Limits(Goal):
    keyword, reads_gradients = "limits", True

    @staticmethod
    def read(given: Any) -> dict[str, float]:
        if given is None:
            return {}
        if not isinstance(given, Mapping):
            raise TypeError(f"limits must be a dict from a loss's name to a number, not {given!r}.")
        for task, value in given.items():
            if not (isinstance(value, numbers.Real | Tensor) and math.isfinite(value)):
                raise ValueError(
                    f"The limit of {task!r} must be a finite number, not {value!r}. For no limit, "
                    "leave it out."
                )
        return {str(task): float(value) for task, value in given.items()}

    def start(self, state: State | None, last: LastStep) -> State:
        """A task that is given a limit during training carries on from its last weight."""
        typical = typical_weight(self._others(last.weights))

        def new(task: str, limit: float) -> Limited:
            loss, weight = last.means.get(task), abs(last.weights.get(task, 0.0)) / typical
            if loss is None or not weight:
                return Limited()
            controller = Controller.at(loss)._replace(
                setpoint=(loss + limit) / 2, integral=0.0, cap=2.0
            )
            settled = (loss,) * SETTLED
            return Limited(controller, inherited=weight, last_weight=weight, first_losses=settled)

        return {t: (state or {}).get(t) or new(t, limit) for t, limit in self.value.items()}

    def _others(self, weights: ByTask) -> dict[str, float]:
        return {task: w for task, w in weights.items() if task not in self.setting.excluded}

    def observe(self, state: State, measurement: Measurement, draft: Draft) -> State:
        shared, heads = map(measurement.named, (measurement.norms, measurement.head_norms))
        norms = {task: (norm or heads[task]) / measurement.summed for task, norm in shared.items()}
        others = self._others(draft.weights)
        size = math.hypot(*(w * norms.get(task, 0.0) for task, w in others.items())) / draft.typical
        update = measurement.gram.new_tensor([others.get(task, 0) for task in measurement.tasks])
        products = measurement.gram @ update
        cosines = products / (measurement.norms * (update @ products).sqrt())
        cosines_of = measurement.named(cosines.nan_to_num(-1, -1, -1).clamp(min=-1))
        return {
            task: own.observed(norms.get(task, 0.0), size, cosines_of.get(task, 0.0))
            for task, own in state.items()
        }

    def adjust(self, state: State, draft: Draft, measurement: Measurement | None) -> Draft:
        relative = {task: own.weight(self.value[task]) for task, own in state.items()}
        weights = {**draft.weights, **{task: draft.typical * w for task, w in relative.items()}}
        if self.setting.adaptive:
            return draft._replace(weights=weights)
        # A large weight would make SGD diverge. Past its ceiling, the others are lowered instead.
        factor = min(1.0, *(own.ceiling / relative[task] for task, own in state.items()))
        guards = dict(draft.guards)
        for task, own in state.items():
            if (raised := factor * relative[task]) > 1 and own.controller:
                center, threshold = own.jump(self.value[task])
                threshold *= own.batches
                guards[task] = Guard(center, threshold, threshold, 1 / raised)
        return draft._replace(weights={t: factor * w for t, w in weights.items()}, guards=guards)

    def advance(self, state: State, step: TakenStep) -> State:
        typical, state = typical_weight(self._others(step.weights)), dict(state)
        for task, limit in self.value.items():
            if task in step.means:
                coefficient = step.weights[task] / typical
                state[task] = state[task].after(step.means[task], limit, coefficient, step)
        return state

    def forget(self, state: State, tasks: Collection[str]) -> State:
        """A loss that keeps coming as zero has not left: that is its value."""
        left = (t for t, _, controller in self._controllers(state) if controller.latest)
        return state | {task: Limited() for task in left if task in tasks}

    def _controllers(self, state: State) -> list[tuple[str, float, Controller]]:
        return [(t, self.value[t], own.controller) for t, own in state.items() if own.controller]

    def warnings(self, state: State) -> dict[str, str]:
        return {
            f"limit {task} {limit}": f"The limit of {limit:g} on {task!r} cannot be met at this "
            f"learning rate: that loss stays near {controller.mean:.3g}, although it now outweighs "
            "the other tasks. Raise the limit, or lower the learning rate."
            for task, limit, controller in self._controllers(state)
            if controller.out_of_reach
        }

    def summary(self, state: State) -> dict[str, Any]:
        found = self._controllers(state)
        return {
            "binding": [task for task, limit, controller in found if controller.is_active(limit)],
            "limits": {
                task: {"loss": c.mean, "limit": limit, "coefficient": state[task].coefficient}
                for task, limit, c in found
            },
            "advice": " ".join(_advice(*each) for each in found),
        }

    def save(self, state: State) -> Any:
        return saved.rows(state)

    def load(self, stored: Any) -> State:
        return {task: _read(*row) for task, row in stored.items()}


def _advice(task: str, limit: float, controller: Controller) -> str:
    if controller.out_of_reach:
        return f"The limit on {task} cannot be met at this learning rate: raise it."
    if controller.mean > limit + controller.unit(limit) / 10:
        return f"{task} is still over its limit."
    if controller.is_active(limit):
        return f"{task} is kept at its limit."
    return f"{task} is under its limit, which now has almost no effect."


def _read(controller: Any, own: Any, others: Any, *rest: Any) -> Limited:
    inherited, last_weight, caution, coefficient, batches, opposition, first_losses = rest
    return Limited(
        controller and Controller.read(controller),
        Estimate.read(own),
        Estimate.read(others),
        saved.not_negative(inherited),
        saved.positive(last_weight),
        saved.positive(caution),
        saved.number(coefficient),
        saved.count(batches),
        saved.not_negative(opposition),
        tuple(map(saved.number, first_losses)),
    )
