"""The rule of `balanced`: MGDA inside a trust region around the user's own sum.

A task's *size* is its average loss, without the sign, and its *steepness* is its gradient's length
over that. docs/explanation/balanced.md has the rule in words. Factors are kept as logarithms.
"""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..descent.geometry import Geometry
from ..descent.measurement import Measurement, places, rearranged
from ..descent.methods import DEFAULT_TOL, scales_for_sum, solve
from . import saved
from .base import ByTask, Ceilings, Rule, Weights
from .mgda import check_every
from .priority import read_priority, switched_on

# The averages. Each decay is the share that the past keeps.
LOSS_DECAY, HIGHEST_DECAY = 0.9, 0.999  # at each step
MEASUREMENT_DECAY = 0.5

# The weights. These were chosen on validation data; see docs/quality.md.
STEEPNESS_POWER, LEAST_SHARE = 0.7, 0.5  # for the wishes; as in `Auto`
NARROWEST, WIDEST = 1.5, 100.0  # `within="auto"`, for losses in scale and for those far out of it
IN_SCALE = 4.0  # a peak gradient within this factor of the tasks' mean is left as it is
HEAD_SHARE = 0.5  # a first peak is at least this share of the head's gradient
ORDINARY_LOSS = 10.0  # a loss up to this size may well be in sensible units
ALL_BUT_ZERO = 1e-4  # as a share of a loss's peak

# A jump is a loss of JUMP times its size, and of NOVEL times the sum of all tasks' highest losses.
JUMP, NOVEL, RECOVERY = 30, 2, 1.01

# The schedule. A measurement costs up to a plain step for each task, so many tasks get fewer.
GAP_GROWTH, LONGEST_GAP_PER_TASK, TASKS_FOR_DOUBLING = 0.2, 16, 100


class Size(NamedTuple):
    """A running average of one task's loss, without its sign.

    A loss that jumps far above all that the run has seen is *damped* to its former size. That
    ends when the loss comes back, and otherwise fades, so that the rule has time to follow.
    """

    total: float = 0.0
    mass: float = 0.0
    """The sum of the average's weights so far. Dividing by it leaves no bias at the start."""
    first: float = 0.0
    peak: float = 0.0
    """Of the average."""
    highest: float = 0.0
    """Of one step's loss. It fades slowly."""
    damping: float = 1.0
    jumped: bool = False

    @property
    def size(self) -> float:
        return self.total / self.mass

    @property
    def began_at_zero(self) -> bool:
        """As a distance from the starting model does, which is no sign of small units."""
        return self.first < ALL_BUT_ZERO * self.peak

    def after(self, loss: float, ceiling: float) -> "Size":
        total, mass, first, peak, highest, damping, _ = self
        if mass == 1 and loss < ALL_BUT_ZERO * total:  # the very first loss was an outlier
            return Size(first=loss).after(loss, math.inf)
        if loss > ceiling:
            damping = self.size / loss
        elif damping < 1:
            came_back = JUMP * damping * loss < self.size
            damping = min(self.size / loss if came_back else RECOVERY * damping, 1.0)
        total, mass = LOSS_DECAY * total + damping * loss, LOSS_DECAY * mass + 1
        highest = max(HIGHEST_DECAY * highest, damping * loss)
        return Size(total, mass, first, max(peak, total / mass), highest, damping, loss > ceiling)


class Shape(NamedTuple):
    """What the measurements have shown of a task's gradient."""

    log_steepness: float
    peak: float
    """Its greatest length on the shared parameters."""
    has_head: bool


class Aim(NamedTuple):
    """A task's weight is its centre, times its wish over its size as far as the region allows."""

    centre: float
    wish: float
    turn: float
    """What the solver changed, so that the other tasks descend too."""
    leads: bool
    """Whether it has a say in what is typical. A small term that may be a regulariser has not."""
    may_rise: bool


@dataclasses.dataclass(frozen=True)
class State:
    sizes: dict[str, Size] = dataclasses.field(default_factory=dict)
    shapes: dict[str, Shape] = dataclasses.field(default_factory=dict)
    cosines: Tensor = dataclasses.field(
        default_factory=lambda: torch.zeros(0, 0, device="cpu").float()
    )
    """Their running average, in the order of `shapes`."""
    aims: dict[str, Aim] = dataclasses.field(default_factory=dict)
    priority: ByTask = dataclasses.field(default_factory=dict)
    """That for which the aims were solved."""
    steps: int = 0
    next_measurement: int = 0
    paid_until: int = 0
    """A new task may bring the next measurement forward, but only one at a time."""
    measuring: bool = False


@dataclasses.dataclass(frozen=True)
class Balanced(Rule):
    """The rule of `MGDAOptimizer.balanced`. Every step is an ordinary weighted sum."""

    within: float | Literal["auto"] = "auto"
    """As in `MGDAOptimizer.balanced`."""
    every: int | Literal["auto"] = "auto"
    """The steps from one measurement to the next, or "auto" for a fixed, slowing schedule."""
    _lengthens: bool = dataclasses.field(default=False, repr=False)
    _priority: ByTask = dataclasses.field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        check_every(self.every)
        number = isinstance(self.within, numbers.Real) and not isinstance(self.within, bool)
        if not (1 <= float(self.within) < math.inf if number else self.within == "auto"):
            raise ValueError(
                f"within must be 'auto', or a factor of at least 1, not {self.within!r}."
            )

    def init(self) -> State:
        return State()

    def due(self, state: State, step: int) -> bool:
        return state.steps >= state.next_measurement

    def weigh(self, state: State, measurement: Measurement) -> tuple[Weights, State]:
        losses = measurement.named(measurement.losses)
        sizes = _after_step(state.sizes, losses, self._ceilings(state))
        shapes, cosines = _with_measurement(state, sizes, measurement)
        now = self._solved(dataclasses.replace(state, sizes=sizes, shapes=shapes, cosines=cosines))
        return self._weights(now, {}), dataclasses.replace(now, sizes=state.sizes, measuring=True)

    def hold(self, state: State) -> Weights:
        state = state if state.priority == self._priority else self._solved(state)
        return self._weights(state, self._ceilings(state))

    def advance(self, state: State, losses: ByTask) -> State:
        state = state if state.priority == self._priority else self._solved(state)
        step, due, paid = state.steps, state.next_measurement, state.paid_until
        if state.measuring and self.every != "auto":
            due = step + self.every
        elif state.measuring and step >= paid:
            paid, tasks = max(step, due), len(state.sizes) or 1
            growth = min(max(GAP_GROWTH, tasks / TASKS_FOR_DOUBLING), 1)
            due = paid + min(1 + int(growth * paid), LONGEST_GAP_PER_TASK * tasks)
        sizes = _after_step(state.sizes, losses, self._ceilings(state))
        return State(
            sizes, state.shapes, state.cosines, state.aims, state.priority, step + 1, due, paid
        )

    def _solved(self, state: State) -> State:
        """The aims, from the averages alone. So a new priority needs no measurement."""
        tasks = switched_on(state.shapes, self._priority)
        aims = {}
        if tasks:
            shapes = [state.shapes[task] for task in tasks]
            sizes = [state.sizes.get(task, Size()) for task in tasks]
            may_rise = [s.has_head and not size.began_at_zero for s, size in zip(shapes, sizes)]
            leads = _leading(shapes, may_rise)
            centres = (
                _centres(shapes, sizes, leads, may_rise)
                if self.within == "auto"
                else [0.0] * len(tasks)
            )
            wishes = [(STEEPNESS_POWER - 1) * shape.log_steepness for shape in shapes]
            may_rise = may_rise if any(may_rise) else [True] * len(tasks)
            found = zip(centres, wishes, self._turns(state, tasks), leads, may_rise)
            aims = dict(zip(tasks, map(Aim._make, found)))
        return dataclasses.replace(state, aims=aims, priority=self._priority)

    def _turns(self, state: State, tasks: list[str]) -> list[float]:
        cosines = rearranged(state.cosines, tasks, list(state.shapes)).double()
        if self.within == 1:
            return [0.0] * len(tasks)
        steepness = cosines.new_tensor([state.shapes[task].log_steepness for task in tasks])
        terms = (STEEPNESS_POWER * (steepness - steepness.max())).clamp(min=-200).exp()
        terms = terms * cosines.new_tensor([self._priority.get(task, 1) for task in tasks])
        # Averages over different sets of tasks, and float32, may leave no true table of cosines.
        if torch.linalg.cholesky_ex(cosines).info:
            lift = 1e-6 - float(torch.linalg.eigvalsh(cosines)[0].clamp(max=0))
            cosines = (cosines + lift * torch.ones_like(terms).diag()) / (1 + lift)
        geometry = Geometry.from_gram(cosines, noise=1e-10)
        scales = scales_for_sum(geometry, terms, LEAST_SHARE)
        weights = solve(geometry, scales, "min_norm", DEFAULT_TOL).weights
        shares = weights / weights.sum() * terms.sum() / terms
        return shares.clamp(1 / WIDEST**2, WIDEST**2).log().tolist()

    def _weights(self, state: State, ceilings: Ceilings) -> Weights:
        """Clips the wished weights to the region. Between measurements, they follow the sizes."""
        sizes = state.sizes
        aims = {t: aim for t, aim in state.aims.items() if t in sizes and sizes[t].mass}
        leading = [task for task, aim in aims.items() if aim.leads] or list(aims)
        centres = [aim.centre for aim in aims.values()] or [0.0]
        repair = math.exp(min(max(centres) - min(centres), 100))
        within = min(NARROWEST * repair, WIDEST) if self.within == "auto" else self.within
        width = math.log(within) / 2

        wished = {t: aim.wish - aim.centre - math.log(sizes[t].size) for t, aim in aims.items()}
        middle = _mean(wished[task] for task in leading)
        moves, at_bound = {}, []
        for task, aim in aims.items():
            move = wished[task] - middle + aim.turn
            moves[task] = max(-width, min(move, width if aim.may_rise else 0.0))
            at_bound += [task] * (abs(moves[task]) == width > 0)
        shift = -_mean(moves[task] for task in leading)
        if self._lengthens:  # as the losses fall, Adam's long memory would shorten its steps
            fallen = _mean(math.log(sizes[task].peak / sizes[task].size) for task in leading)
            most = within if self.within == "auto" else min(within, NARROWEST)
            shift += min(fallen, math.log(most))

        top = max((self._priority.get(task, 1) for task in sizes), default=1) or 1
        others = math.exp(shift + _mean(moves[task] for task in leading)) / top
        logs = {task: aim.centre + moves[task] + shift for task, aim in aims.items()}
        weights = {
            task: (math.exp(logs[task]) / top if task in logs else others)
            * self._priority.get(task, 1)
            * size.damping
            for task, size in sizes.items()
        }
        may_measure = state.steps >= state.paid_until
        return Weights(
            weights,
            _others=others,
            _measures_new=may_measure,
            _ceilings=ceilings,
            _at_bound=at_bound,
        )

    def _ceilings(self, state: State) -> Ceilings:
        """With a number for `within`, a jump may not move a weight out of the region."""
        sizes = {t: v for t, v in state.sizes.items() if v.mass and self.within == "auto"}
        units = {t: math.exp(state.aims[t].centre) if t in state.aims else 1.0 for t in sizes}
        seen = NOVEL * sum(units[task] * v.highest for task, v in sizes.items())
        return {
            task: (max(JUMP * v.size, seen / units[task]) / v.damping, v.size / v.damping)
            for task, v in sizes.items()
        }

    # What the optimizer asks of it.

    _needs_exact_heads = True

    @property
    def _only_looks(self) -> bool:  # type: ignore[override]
        return self.within == 1 and not self._priority

    def _for_optimizer(self, sets_own_length: bool | None) -> "Balanced":
        return dataclasses.replace(self, _lengthens=bool(sets_own_length))

    def _with_priority(self, priority: ByTask) -> "Balanced":
        return dataclasses.replace(self, _priority=priority)

    def save(self, state: State) -> dict[str, Any]:
        return {
            "sizes": saved.rows(state.sizes),
            "shapes": saved.rows(state.shapes),
            "cosines": saved.triangle(state.cosines),
            "aims": saved.rows(state.aims),
            "priority": dict(state.priority),
            "schedule": [state.steps, state.next_measurement, state.paid_until],
            "options": [self.within, self.every],
        }

    def load(self, stored: Any) -> State:
        sizes, shapes = saved.records(Size, stored["sizes"]), saved.records(Shape, stored["shapes"])
        cosines = saved.symmetric(stored["cosines"], len(shapes), torch.float32)
        aims, priority = saved.records(Aim, stored["aims"]), read_priority(stored["priority"])
        (steps, due, paid), (within, every) = map(int, stored["schedule"]), stored["options"]
        due, paid = (due, paid) if every == self.every else (steps, steps)
        state = State(sizes, shapes, cosines, aims, priority, steps, due, paid)
        return state if within == self.within else self._solved(state)


def _mean(values: Iterable[float]) -> float:
    listed = list(values)
    return math.fsum(listed) / (len(listed) or 1)


def _after_step(sizes: dict[str, Size], losses: ByTask, ceilings: Ceilings) -> dict[str, Size]:
    """A zero or a NaN most often means that the batch had no labels for the task."""
    sizes = dict(sizes)
    for task, signed in losses.items():
        loss = abs(signed) if math.isfinite(signed) else 0.0
        size = sizes.get(task) or Size(first=loss)
        sizes[task] = size.after(loss, ceilings.get(task, (math.inf,))[0]) if loss else size
    return sizes


def _with_measurement(
    state: State, sizes: dict[str, Size], measurement: Measurement
) -> tuple[dict[str, Shape], Tensor]:
    shapes, heads = dict(state.shapes), measurement.named(measurement.head_norms)
    norms = measurement.named(measurement.norms)
    # A loss that has just jumped may be an outlier, and shows nothing of its usual gradient.
    found = [t for t, norm in norms.items() if norm and sizes[t].mass and not sizes[t].jumped]
    for task in found:
        size = sizes[task]
        norm, head = size.damping * norms[task], size.damping * heads[task]
        now = math.log(norm) - math.log(size.size)
        if task in shapes and size.mass > 1:
            log_steepness, peak, has_head = shapes[task]
            log_steepness = now + MEASUREMENT_DECAY * (log_steepness - now)
            peak = max(peak, norm * math.exp(min(log_steepness - now, 0)))  # less any chance
        else:  # a head that starts near zero shortens the shared gradient, but not its own
            log_steepness, peak, has_head = now, max(norm, HEAD_SHARE * head), False
        # FSDP2 hides the heads' gradients from `features`, which it allows only with heads.
        shapes[task] = Shape(log_steepness, peak, has_head or head > 0 or -1 in measurement.shared)

    cosines = rearranged(state.cosines, list(shapes), list(state.shapes)).clone()
    unit = Geometry.from_gram(measurement.gram, measurement.noise).unit
    fresh = rearranged(unit, found, measurement.tasks).float()
    rows = torch.tensor(places(found, list(shapes)), dtype=torch.long, device="cpu")
    known = (rows < len(state.shapes)).float()
    older = cosines[rows[:, None], rows]
    cosines[rows[:, None], rows] = fresh.lerp(older, MEASUREMENT_DECAY * known.outer(known))
    return shapes, cosines


def _leading(shapes: list[Shape], may_rise: list[bool]) -> list[bool]:
    """Those that are surely tasks, and any other whose gradient is longer than theirs."""
    usual = _mean(math.log(shape.peak) for shape, sure in zip(shapes, may_rise) if sure)
    found = [sure or math.log(shape.peak) > usual for shape, sure in zip(shapes, may_rise)]
    return found if any(may_rise) else [True] * len(shapes)


def _centres(
    shapes: list[Shape], sizes: list[Size], leads: list[bool], sure: list[bool]
) -> list[float]:
    """What repairs each task's scale: nothing within `IN_SCALE`, and all beyond its square."""
    usual = _mean(math.log(shape.peak) for shape, counts in zip(shapes, leads) if counts)
    gaps = [(usual - math.log(shape.peak)) * counts for shape, counts in zip(shapes, leads)]
    excesses = (min(max(2 * (abs(gap) - math.log(IN_SCALE)), 0), abs(gap)) for gap in gaps)
    centres = list(map(math.copysign, excesses, gaps))
    peaks = [size.peak or 1.0 for size in sizes]
    longest = centres.index(min(centres))
    if not sure[longest] and (spread := max(centres) - min(centres)):
        # Beside a task without a head, any small term may be a regulariser. So that task is
        # lowered only as far as its loss is itself huge.
        allowed = max(math.log(peaks[longest] / ORDINARY_LOSS), 0) * (2 if any(sure) else 1)
        centres = [centre * min(allowed / spread, 1) for centre in centres]
    # The losses that are nearest to 1 keep their weight, and so the learning rate its meaning.
    votes = [counts / (1 + math.log10(peak) ** 2) ** 2 for peak, counts in zip(peaks, leads)]
    anchor = sum(vote * centre for vote, centre in zip(votes, centres)) / sum(votes)
    return [centre - anchor if counts else 0.0 for centre, counts in zip(centres, leads)]
