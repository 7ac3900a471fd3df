"""The public interface of a rule: what it is told, and what it returns."""

import abc
import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ..descent.measurement import Measurement
from .saved import tensor

ByTask = Mapping[str, float]


class Guard(NamedTuple):
    """Lowers a task's weight in the very batch in which its loss jumps.

    If `jump = |loss - center|` exceeds `threshold`, the weight is multiplied by
    `max(clip_to / jump, floor)`. That is computed on the device, so nothing waits for it.
    """

    center: float
    """The usual value of the loss."""
    threshold: float
    """The distance from `center` beyond which the loss has jumped."""
    clip_to: float
    """The distance that a jump counts as."""
    floor: float = 0.0
    """The smallest factor on the weight."""


@dataclasses.dataclass(frozen=True)
class Weights:
    """The weights of one step. With `shared` alone, the step is an ordinary weighted sum."""

    shared: ByTask
    """Each task's weight, by its name."""
    heads: ByTask | None = None
    """If given, the parameters that are not shared take these weights instead. A step between
    measurements must then read the graph, to find those parameters."""
    _: dataclasses.KW_ONLY
    default: float | None = None
    """The weight of a task that no measurement has seen. With None, such a task causes a
    measurement, or takes 1 where none can be made."""
    guards: Mapping[str, Guard] = dataclasses.field(default_factory=dict)
    """A `Guard` for any of the tasks. They act between measurements."""
    notes: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """A word or two on any task's weight. `summary()` prints those given in most steps."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"guards": {}, "notes": {}} | state)  # older pickles lack them


@dataclasses.dataclass(frozen=True)
class Setting:
    """What a rule may know of the wrapped optimizer and of the user's goals."""

    adaptive: bool | None = None
    """True if the optimizer divides by the gradient's recent size, as Adam does. False if its step
    is proportional to the gradient, as SGD's is. None if we cannot tell."""
    learning_rate: float = 0.0
    """The highest of its parameter groups' when it was wrapped, or 0 if it has none."""
    priority: ByTask = dataclasses.field(default_factory=dict)
    """The user's. It is applied to the rule's weights, so a rule need not read it."""
    primary: str | None = None
    """The user's. The same is true of it."""
    excluded: frozenset[str] = frozenset()
    """The tasks that a goal weighs, such as limited ones. The rule is not shown them."""
    validation: str | None = None
    """The user's. It is among the `excluded`."""


class TakenStep(NamedTuple):
    """A step that the optimizer has really taken."""

    number: int
    """The number of steps before it."""
    losses: ByTask
    """As for `Rule.advance`."""
    means: ByTask
    """Each loss as it was passed, averaged over the micro-batches and ranks that had it."""
    weights: ByTask
    """Those that the step used, with the goals applied, and before any guard."""
    measurement: Measurement | None
    """None if the step was not measured."""
    batches: int
    """The number of micro-batches, times the number of ranks."""
    learning_rate: float
    """That of the first parameter group, or 0 if it is not known."""


class Rule(abc.ABC):  # noqa: B024  (either of two methods will do; see `check_rule`)
    """Chooses the tasks' weights. Write `weigh` or, if the losses are all that you need, `hold`.

    A rule never changes. What it learns is in a *state*, which each method is given and must leave
    as it is, returning a new one. The optimizer keeps that only if the step is really taken, so
    validation passes, micro-batches and skipped steps need no care. Every rank makes the same calls
    with the same numbers, and must get the same weights: use no clock, and no random numbers.
    """

    @property
    def name(self) -> str:
        """Stored with the state. A rule of another name refuses to load it."""
        return type(self).__name__

    @property
    def reports_only(self) -> bool:
        """True promises that every weight is 1. The update is then the plain sum's, bit for bit."""
        return False

    @property
    def reads_only_norms(self) -> bool:
        """True allows a diagonal Gram matrix, which is far cheaper with thousands of tasks."""
        return False

    def configure(self, setting: Setting) -> "Rule":
        """The rule to use in this setting. By default, this one.

        Args:
            setting: given when the optimizer is built, and again whenever a goal changes.
        """
        return self

    def init(self) -> Any:
        """The state before the first step. By default, an empty dict."""
        return {}

    def due(self, state: Any, step: int) -> bool:
        """Whether to measure the tasks' gradients. By default always, or without `weigh` never.

        A rule that has `weigh` is also measured on the first step, and when a new task comes.

        Args:
            state: as the last step left it.
            step: the number of steps taken so far.
        """
        return reads_gradients(self)

    def weigh(self, state: Any, measurement: Measurement) -> tuple[Weights, Any]:
        """The weights of a measuring step, and the new state. A NaN weight skips the step.

        By default they are those of `hold`.

        Args:
            state: as the last step left it.
            measurement: of this step.
        """
        held = self.hold(state)
        new = dict.fromkeys(measurement.tasks, default_weight(held))
        heads = None if held.heads is None else new | dict(held.heads)
        return dataclasses.replace(held, shared=new | dict(held.shared), heads=heads), state

    def hold(self, state: Any) -> Weights:
        """The weights of a step that is not measured. Each task of the last `weigh` needs one.

        Args:
            state: as the last step left it.
        """
        raise NotImplementedError(f"{self.name} skips a measurement, so it must define hold().")

    def advance(self, state: Any, losses: ByTask) -> Any:
        """The state after a step of either kind has been taken. By default, it stays.

        Args:
            state: from this step's `weigh` or, if it was not measured, from the last step.
            losses: this step's, over its micro-batches and ranks. A NaN counts as zero, and an
                infinite loss is left out.
        """
        return state

    def after_step(self, state: Any, step: TakenStep) -> Any:
        """Write this in place of `advance` if you need more than the losses.

        Args:
            state: as for `advance`.
            step: all that is known of the step.
        """
        return self.advance(state, step.losses)

    def forget(self, state: Any, tasks: Collection[str]) -> Any:
        """The state without tasks that have left for good. By default, it stays.

        Args:
            state: as the last step left it. `weigh` is called next.
            tasks: each has had no loss and no gradient for 100 steps, and for three times as long
                as ever before. It may be named again, and may come back.
        """
        return state

    def warnings(self, state: Any, step: int) -> Mapping[str, str]:
        """Messages for the user, by topic. Each topic is shown once. By default, none.

        Args:
            state: as the last step left it.
            step: the number of steps taken so far.
        """
        return {}

    def advice(self, state: Any) -> str:
        """A sentence for the advice of `summary()`. By default, none.

        Args:
            state: as the last step left it.
        """
        return ""

    def save(self, state: Any) -> Any:
        """The state as dicts, lists, numbers, strings and tensors. By default, it is that already.

        Args:
            state: as the last step left it.
        """
        return state

    def load(self, saved: Any) -> Any:
        """The state again. To refuse it, raise a ValueError.

        Args:
            saved: from `save`. It has no NaN, and its tensors are on the CPU.
        """
        _check_form(saved, self.init())
        return saved


def default_weight(weights: Weights) -> float:
    """That of a task which the rule has not weighed."""
    return 1.0 if weights.default is None else weights.default


def reads_gradients(rule: Rule) -> bool:
    return type(rule).weigh is not Rule.weigh


def _check_form(saved: Any, initial: Any) -> None:
    """The keys that `init` gives must be there, and its tensors must have kept their shapes."""
    if isinstance(initial, dict):
        if not isinstance(saved, dict) or initial.keys() - saved.keys():
            raise ValueError(f"it is not a dict with the keys {list(initial)}")
        for key, value in initial.items():
            _check_form(saved[key], value)
    elif isinstance(initial, Tensor) and initial.numel() > 1:
        tensor(saved, *initial.shape)
