"""The rule of `physics_informed`: MGDA on unit gradients, for losses that can all reach zero.

A mean squared residual L has a gradient of norm s sqrt(L), where the *sensitivity* s changes only
slowly. So s is measured now and then, and L keeps the weights right on the steps in between.
"""

import dataclasses
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...descent.geometry import Geometry
from ...descent.measurement import Measurement, places, rearranged
from ...descent.methods import DEFAULT_TOL, scales_for_sum, solve
from .. import saved
from ..base import Guard, Rule, Setting, TakenStep, Weights
from ..budget import Budget, Every, check_every
from ..estimate import Estimate
from . import messages
from .task import LEAST_DISTANCE, Task

# The rate of the estimates at each measurement. It falls to slowing / step, as a loss's does.
MEASUREMENT_RATE, MEASUREMENT_SLOWING = 0.3, 300
SENSITIVITY_SPREAD = 2.0
FLATNESS_POWER, MOST_EMPHASIS = 0.15, 10.0
LEAST_SHARE, LEAST_KEPT, MOST_GROWTH = 0.5, 0.001, 5.0
JUMP = 4.0  # a loss of more than this many times its estimate is clipped
LEAST_NORM = 1e-12  # of the largest gradient of any task, so that no weight runs away
# Shares of the longest distance. A loss that is at zero while the solution is still wrong would
# lock that in: one with a network of its own, as for an unknown source, or one beside a stall.
DISTANCE_WITH_NETWORK, DISTANCE_BESIDE_STALL = 5.0, 25.0
NETWORK_SIZE = 32  # elements of a head: more than a few coefficients, or an output bias
STALL_SHARE, STALL_COSINE, STALL_STEPS = 0.1, -0.8, 1000  # of a loss's peak; before a warning


class State(NamedTuple):
    tasks: dict[str, Task]
    cosines: Tensor
    """Their moving average, in the order of `tasks`."""
    idle: tuple[str, ...] = ()
    """The tasks that have had no gradient so far."""
    silent: tuple[str, ...] = ()
    """Those of them whose loss was zero too, as under a coefficient of zero."""
    has_woken: bool = False
    """Whether one of those has had a loss since."""
    negative: tuple[str, ...] = ()
    budget: Budget = Budget()
    batches: int = 1


@dataclasses.dataclass(frozen=True)
class PhysicsInformed(Rule):
    """The rule of `MGDAOptimizer.physics_informed`. Every step is an ordinary weighted sum."""

    every: Every = "auto"
    """The steps from one measurement to the next, or "auto" for a fixed, slowing schedule."""
    _under_sgd: bool = dataclasses.field(default=False, repr=False)

    def __post_init__(self) -> None:
        check_every(self.every)

    def configure(self, setting: Setting) -> "PhysicsInformed":
        return dataclasses.replace(self, _under_sgd=setting.adaptive is False)

    def init(self) -> State:
        return State({}, torch.zeros(0, 0, dtype=torch.float64, device="cpu"))

    def due(self, state: State, step: int) -> bool:
        budget = state.budget
        return step >= (budget.spent_until if state.has_woken else budget.next_measurement)

    def weigh(self, state: State, measurement: Measurement) -> tuple[Weights, State]:
        state = _with_measurement(state, measurement)
        found = zip(state.tasks.items(), _coefficients(state), _least_distances(state, measurement))
        tasks = {n: t._replace(coefficient=c, least_distance=d) for (n, t), c, d in found}
        state = state._replace(tasks=tasks)
        held, losses = self.hold(state), measurement.named(measurement.losses / measurement.summed)
        clipped = {
            n: w * _clip(losses.get(n, 0.0), state.tasks.get(n)) for n, w in held.shared.items()
        }
        return Weights(clipped), state

    def hold(self, state: State) -> Weights:
        """weight = coefficient / (s sqrt(L)), so that the update's norm stays near 1."""
        peaks = (math.sqrt(t.curvature * t.losses.peak) for t in state.tasks.values())
        least = LEAST_NORM * max(peaks, default=0.0)  # a gradient under this is only rounding
        longest = max((task.distance for task in state.tasks.values()), default=0.0)
        weights = {
            n: t.coefficient / max(t.divisor(longest), least) for n, t in state.tasks.items()
        }
        limits = {name: JUMP * state.batches * task.loss for name, task in state.tasks.items()}
        guards = {name: Guard(-limit, 2 * limit, 2 * limit) for name, limit in limits.items()}
        # Until it is measured, a loss that wakes counts as in the plain sum, or as its logarithm.
        idle = dict.fromkeys(state.idle, min([1.0, *weights.values()]))
        guards |= dict.fromkeys(state.idle, Guard(0.0, 1.0, 1.0))
        return Weights(idle | weights, guards=guards)

    def after_step(self, state: State, step: TakenStep) -> State:
        budget, means = state.budget, step.means
        if step.measurement is not None:
            budget = budget.after_measuring(step.number, len(state.tasks), self.every)
        tasks = {
            n: t.after_step(abs(means[n]), step.number) if n in means else t
            for n, t in state.tasks.items()
        }
        negative = state.negative or tuple(
            n for n, t in tasks.items() if means.get(n, 0) < -1e-3 * t.losses.peak
        )
        has_woken = state.has_woken or any(map(means.get, state.silent))
        return State(tasks, *state[1:4], has_woken, negative, budget, step.batches)

    def forget(self, state: State, tasks: Collection[str]) -> State:
        kept = {name: task for name, task in state.tasks.items() if name not in tasks}
        cosines = rearranged(state.cosines, list(kept), list(state.tasks))
        return state._replace(tasks=kept, cosines=cosines)

    def warnings(self, state: State, step: int) -> dict[str, str]:
        found = {"SGD": messages.UNDER_SGD} if self._under_sgd else {}
        if state.negative:
            found["negative"] = messages.on_negative(state.negative[0])
        if step and step % STALL_STEPS == 0 and (pair := _stalled(state)):
            found["stalled"] = messages.on_stall(pair, step)
        return found | messages.on_level_losses(state.tasks, step)

    def save(self, state: State) -> dict[str, Any]:
        return {
            "tasks": saved.rows(state.tasks),
            "cosines": saved.triangle(state.cosines),
            "idle": list(state.idle),
            "silent": list(state.silent),
            "has_woken": state.has_woken,
            "negative": list(state.negative),
            "schedule": [*state.budget, state.batches, self.every],
        }

    def load(self, stored: Any) -> State:
        tasks = {n: Task.read(row) for n, row in stored["tasks"].items()}
        *counts, every = stored["schedule"]
        *budget, batches = map(saved.count, counts)
        return State(
            tasks,
            saved.symmetric(stored["cosines"], len(tasks)),
            tuple(stored["idle"]),
            tuple(stored["silent"]),
            bool(stored["has_woken"]),
            tuple(stored["negative"]),
            Budget(*budget) if every == self.every else Budget(),
            batches,
        )


def _clip(loss: float, task: Task | None) -> float:
    """What the guard does on a held step: 2 T / (L + T) for a loss L over T, about sqrt(T / L)."""
    return min(2 / (1 + abs(loss) / (JUMP * task.loss)), 1.0) if task else 1.0


def _stalled(state: State) -> list[str]:
    """Two losses that are still near their peaks, and oppose each other; or none."""
    high = [name for name, task in state.tasks.items() if task.left > STALL_SHARE]
    pairs = (rearranged(state.cosines, high, list(state.tasks)) < STALL_COSINE).nonzero()
    return [high[place] for place in pairs[:1].flatten().tolist()]


def _least_distances(state: State, measurement: Measurement) -> list[float]:
    stalled, sizes = _stalled(state), measurement.head_sizes if measurement.shared else {}

    def least(name: str) -> float:
        if stalled:  # with 1, neither of the pair is solved at the other's cost
            return 1.0 if name in stalled else DISTANCE_BESIDE_STALL
        return DISTANCE_WITH_NETWORK if sizes.get(name, 0) >= NETWORK_SIZE else LEAST_DISTANCE

    return list(map(least, state.tasks))


def _with_measurement(state: State, measurement: Measurement) -> State:
    """The gradients are taken on all parameters, with learnt coefficients and output biases."""
    heads = measurement.head_norms.square().diag() if measurement.shared else 0
    geometry = Geometry.from_gram(measurement.gram + heads, measurement.noise)
    norms = measurement.named(geometry.norms / measurement.summed)
    losses = measurement.named(measurement.losses.abs() / measurement.summed)
    tasks, found = dict(state.tasks), [n for n in norms if norms[n] and 0 < losses[n] < math.inf]
    rate = min(MEASUREMENT_RATE, MEASUREMENT_SLOWING / (state.budget.next_measurement + 1))
    for name in found:
        task = tasks.get(name, Task(Estimate().after(losses[name])))
        sensitivity = norms[name] / math.sqrt(losses[name])
        tasks[name] = task._replace(
            sensitivities=task.sensitivities.after(sensitivity, rate, SENSITIVITY_SPREAD),
            has_head=name in measurement.head_sizes,
        )

    cosines = rearranged(state.cosines, list(tasks), list(state.tasks)).clone()
    rows = torch.tensor(places(found, list(tasks)), dtype=torch.long, device="cpu")
    known = (rows < len(state.tasks)).double()
    now, before = rearranged(geometry.unit, found, measurement.tasks), cosines[rows[:, None], rows]
    cosines[rows[:, None], rows] = now.lerp(before, (1 - rate) * known.outer(known))
    idle = tuple(name for name in dict.fromkeys([*state.idle, *norms]) if name not in tasks)
    silent = tuple(name for name in idle if not losses.get(name))
    return state._replace(tasks=tasks, cosines=cosines, idle=idle, silent=silent, has_woken=False)


def _coefficients(state: State) -> list[float]:
    """The update is a sum of unit gradients. These are their coefficients.

    1. The target is f = (L / |g|)^0.15, over its geometric mean. A steep loss counts a little less,
       as favouring it leads to the trivial solution.
    2. MGDA: find the smallest update under which every loss falls as fast as under that target,
       and at least half as fast as under its own term. No coefficient grows more than 5 times.
    3. Scale the update to a norm of 1.
    """
    if not state.tasks:
        return []
    logs = state.cosines.new_tensor([math.log(t.loss / t.norm) for t in state.tasks.values()])
    target = (FLATNESS_POWER * (logs - logs.mean())).exp().clamp(1 / MOST_EMPHASIS, MOST_EMPHASIS)
    # Averages over different sets of tasks may be no true table of cosines.
    lift = 1e-6 - float(torch.linalg.eigvalsh(state.cosines)[0].clamp(max=0))
    geometry = Geometry.from_gram(state.cosines + lift * torch.ones_like(target).diag(), 1e-10)
    found = _descending(geometry, target)
    return (found / max(geometry.length(found), float(found.max()) / MOST_GROWTH)).tolist()


def _descending(geometry: Geometry, target: Tensor) -> Tensor:
    rates = scales_for_sum(geometry, target, LEAST_SHARE)
    weights = solve(geometry, rates, "min_norm", DEFAULT_TOL).weights
    # The solver drops a loss that the others lower anyway, but a later step may need it.
    return (weights / geometry.length(weights) ** 2).clamp(
        LEAST_KEPT * target, MOST_GROWTH * target
    )
