"""What a rule is."""

import abc
import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from torch import Tensor

from ..descent.measurement import Measurement
from .saved import tensor

ByTask = Mapping[str, float]
Ceilings = Mapping[str, tuple[float, float]]
"""A loss above its first number has jumped. Its weight is cut as if it were the second."""
Part = tuple[frozenset[int], ByTask]
"""Some parameters' positions in the optimizer, and the weights that they take."""


@dataclasses.dataclass(frozen=True)
class Weights:
    """The weights of one step. With `shared` alone, the step is an ordinary weighted sum."""

    shared: ByTask
    """Each task's weight, by its name."""
    heads: ByTask | None = None
    """If given, the parameters that are not shared take these weights instead. A step between
    measurements must then read the graph, to find those parameters."""

    # The rest serve the package's own rules, and may change.
    _others: float | None = 1.0
    """The weight of a new task on a step that cannot measure it; None to divide by its loss."""
    _measures_new: bool = True
    """Whether a new task is a reason to measure."""
    _ceilings: Ceilings = dataclasses.field(default_factory=dict)
    _at_bound: Collection[str] = ()
    _typical: float | None = None
    """Where there are goals: the weight that a fixed term takes."""
    _parts: Sequence[Part] = ()
    """Shared parameters with weights of their own; see `Rule._weigh_part`."""
    _scales: ByTask | None = None
    """For `Report.shares`."""
    _fallback: bool = False

    def _cuts(self, losses: ByTask) -> dict[str, float]:
        """The factor on the weight of each loss that has jumped."""
        found = ((task, abs(losses.get(task, 0)), *pair) for task, pair in self._ceilings.items())
        return {task: usual / loss for task, loss, ceiling, usual in found if loss > ceiling}


class Rule(abc.ABC):
    """Chooses the tasks' weights. Only `weigh` must be written.

    A rule never changes. What it learns is in a *state*, which each method is given and must leave
    as it is, returning a new one. The optimizer keeps that only if the step is really taken, so
    validation passes, micro-batches and skipped steps need no care. Every rank makes the same calls
    with the same numbers, and must get the same weights: use no clock, and no random numbers.
    """

    @property
    def name(self) -> str:
        """Stored with the state. A rule of another name refuses to load it."""
        return type(self).__name__

    def init(self) -> Any:
        """The state before the first step. By default, an empty dict."""
        return {}

    def due(self, state: Any, step: int) -> bool:
        """Whether to measure the tasks' gradients. By default, always.

        The first step is measured anyway, and so is one with a task that `hold` has no weight for.

        Args:
            state: as the last step left it.
            step: the number of steps taken so far.
        """
        return True

    @abc.abstractmethod
    def weigh(self, state: Any, measurement: Measurement) -> tuple[Weights, Any]:
        """The weights of a measuring step, and the new state. A NaN weight skips the step.

        Args:
            state: as the last step left it.
            measurement: of this step.
        """

    def hold(self, state: Any) -> Weights:
        """The weights of a step that is not measured.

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

    # The rest serve the package's own rules, and may change.

    _remembers = True
    """Whether a step's weights depend on earlier steps, so that the steps must be alike: a shared
    parameter then stays shared, and scaled micro-batches count as averaged."""
    _has_state = True
    _sums_outside = False
    """Whether `weigh` always gives `heads`, so that tensors outside the optimizer take the sum."""
    _needs_exact_heads = False
    """Whether `head_norms` must be those of the gradients' mean over the ranks."""
    _equalises = False
    """Whether it means every task to have a say, so that one with all the weight is a fault."""
    _only_looks = False
    """Whether every weight is always 1. The user's own backward pass can then make the update."""
    _variant = ""
    """The options without which the state would mean something else."""

    def _for_optimizer(self, sets_own_length: bool | None) -> "Rule":
        """With any option filled in that depends on the wrapped optimizer; see `wrapped.py`."""
        return self

    def _with_priority(self, priority: ByTask) -> "Rule":
        if priority:
            raise ValueError(
                "priority, limits and fixed have no meaning for a rule of your own. Give the "
                f"preference to {self.name} itself."
            )
        return self

    def _restart(self, state: Any) -> Any:
        """Something has changed that the held weights do not know of. The next step measures."""
        return state

    def _warnings(self, state: Any, step: int) -> dict[str, str]:
        return {}

    def _weigh_part(self, state: Any, part: Measurement) -> tuple[ByTask, Any]:
        """For shared layers that `weigh`, whose state this is, has left without any gradient."""
        return self.weigh(state, part)[0].shared, state


def _check_form(saved: Any, initial: Any) -> None:
    """What `init` gives must be there, and its tensors must have kept their shapes."""
    if isinstance(initial, dict):
        if not isinstance(saved, dict) or initial.keys() - saved.keys():
            raise ValueError(f"it is not a dict with the keys {list(initial)}")
        for key, value in initial.items():
            _check_form(saved[key], value)
    elif isinstance(initial, Tensor) and initial.numel() > 1:
        tensor(saved, *initial.shape)
