"""Warnings about runs that go on, but probably not as the user means."""

import itertools
import math
import statistics
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..samples.layers import Layer
from ..samples.system import Loss
from ..support.wording import rounded
from .variances import Sizes, Weighing

WINDOW = 30  # the steps over which a loss is averaged
LEVEL = 0.7  # a window over the one before, from which a loss is no longer falling
# A loss over its first value. Fixed readings, whose loss is steady, may end at their noise.
UNSOLVED = 1e-2
UNMET = 1e-4
STEADY = 0.03
ROUNDING_DISTANCE = 1e-6
WEAK = 1 / 30
# A layer's outputs over the terms that they are summed from.
VANISHED = 1e-4
LEAST_POINTS = 8
LOW_RATE = 0.05
MOST_SHAPES = 4

Note = tuple[str, str]
"""A key under which a warning is given only once, and its text."""


class Course(NamedTuple):
    """The logarithm of one loss's mean square, over the run."""

    first: float
    earlier: float = math.inf
    """Its mean over the window before."""
    window: tuple[float, ...] = ()
    steps: int = 0

    def after(self, value: float) -> "Course":
        if len(self.window) < WINDOW:
            return Course(self.first, self.earlier, (*self.window, value), self.steps + 1)
        # The first window does not count, as a loss may rise while the others fall.
        earlier = statistics.fmean(self.window) if self.steps > WINDOW else math.inf
        return Course(self.first, earlier, (value,), self.steps + 1)


def followed(courses: Mapping[str, Course], sizes: Mapping[str, Sizes]) -> dict[str, Course]:
    logs = {task: math.log(size.mean_square) for task, size in sizes.items() if size.mean_square}
    return {**courses, **{t: courses.get(t, Course(x)).after(x) for t, x in logs.items()}}


def on_progress(
    courses: Mapping[str, Course], sizes: Mapping[str, Sizes], weighing: Weighing, rate: float
) -> Iterator[Note]:
    """They concern the loss that is furthest from being met. `rate` is the highest so far."""
    task = max(weighing.shares, key=weighing.shares.__getitem__)
    course = courses.get(task)
    if not course or len(course.window) < WINDOW or weighing.distance < ROUNDING_DISTANCE:
        return
    later = statistics.fmean(course.window)
    if later - course.earlier < math.log(LEVEL):
        return
    left = math.exp(min(later - course.first, 100))
    changes = (abs(a - b) for a, b in itertools.pairwise(course.window))
    has_fresh_points = statistics.median(changes) > STEADY
    weak = [other for other in weighing.shares if _is_weak(sizes[other], sizes[task])]
    if weak and left > UNMET:
        yield (
            "weak",
            f"The loss {task!r} has stalled, while ResidualMGDA counts {weak} as much as it, "
            "whatever your coefficients. If that is a prior or a penalty, it is replacing the "
            f"data: pass fixed={weak}, which keeps your coefficient.",
        )
    elif left > (UNMET if has_fresh_points else UNSOLVED):
        cure = (
            f"Its learning rate is a share of the whole step: use lr=1, not {rate:g}."
            if rate < LOW_RATE
            else "If that is its noise, the fit is done. If not, the network may have fallen to a "
            "trivial solution of the other losses, or they contradict it. Check the equations, "
            "name any penalty in fixed=, and try fresh points on each step, inputs of about "
            "unit size, or other starting values."
        )
        yield (
            "stalled",
            f"ResidualMGDA has stalled: the loss {task!r} stays at {rounded(left)} times its "
            f"first value. {cure}",
        )


def _is_weak(loss: Sizes, other: Sizes) -> bool:
    """In the user's own sum, and by a coefficient that they wrote."""
    slopes = loss.unit * loss.slopes / (other.unit * other.slopes)
    coefficients = loss.unit * loss.residuals / (other.unit * other.residuals)
    return max(slopes, coefficients) < WEAK


def on_outputs(layers: Iterable[Layer], params: Sequence[Tensor]) -> Iterator[Note]:
    """Where zero meets every loss, as in an eigenproblem, no loss shows the fall to it."""
    sizes: dict[int, list[Tensor]] = {}
    rows: dict[int, int] = {}
    for use, bias in (layer.uses for layer in layers if len(layer.uses) == 2):
        assert use.inputs is not None
        weight = params[use.position] if use.inputs_first else params[use.position].T
        outputs = use.inputs @ weight + params[bias.position]
        sizes.setdefault(use.position, []).append(
            outputs.norm() / (use.inputs.abs() @ weight.abs()).norm()
        )
        rows[use.position] = rows.get(use.position, 0) + len(outputs)
    largest = [torch.stack(own).max() for p, own in sizes.items() if rows[p] >= LEAST_POINTS]
    if largest and (torch.stack(largest) < VANISHED).any():
        yield (
            "trivial",
            "A network's output is zero at every point: ResidualMGDA may have found a trivial "
            "solution. Add a loss that rules it out, such as a value at one point. If the solution "
            "is only small, multiply the output by its size.",
        )


def on_skipping(losses: Mapping[str, Loss]) -> str:
    """This one is given each time."""
    named = [task for task, loss in losses.items() if not math.isfinite(loss.total)]
    cause = f"the loss {named}" if named else "a gradient"
    return (
        f"ResidualMGDA skipped a step, as {cause} is not finite. Check the data, and any root, "
        "logarithm or division."
    )


def on_penalties(tasks: Collection[str]) -> Iterator[Note]:
    if tasks:
        yield (
            f"penalties {sorted(tasks)}",
            f"ResidualMGDA takes {sorted(tasks)} for a prior or a penalty, as it is on the "
            "parameters themselves, and so keeps your coefficient. Pass "
            f"fixed={sorted(tasks)} to say so.",
        )


def on_slow_path(slow: Mapping[str, set[int]], params: Sequence[Tensor]) -> Iterator[Note]:
    """A few lone coefficients cost too little to mention."""
    many = {task: own for task, own in slow.items() if any(params[p].numel() > 1 for p in own)}
    if many:
        shapes = [str(tuple(params[p].shape)) for p in sorted(set().union(*many.values()))]
        listed = ", ".join(shapes[:MOST_SHAPES] + ["..."] * (len(shapes) > MOST_SHAPES))
        yield (
            "slow",
            f"ResidualMGDA takes a slower, exact path for {len(shapes)} parameter(s), of shape "
            f"{listed}, in {list(many)}: up to one backward pass for each group of residuals. The "
            "fast path serves dense layers in which each row of the batch has its own residuals.",
        )
