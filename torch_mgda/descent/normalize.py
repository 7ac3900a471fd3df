"""`normalize`: the positive number, or scale, that divides each task's gradient before the solve.

A larger scale asks for a faster fall of that task's loss. See Désidéri (2012), equation 6.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

Normalize = str | Sequence[float] | Mapping[Any, float] | Tensor

SCALINGS = ("none", "l2", "loss", "loss+", "newton", "tempered", "decrease", "relative")
NEED_POSITIVE_LOSSES = ("loss", "loss+", "newton", "tempered")
DEFAULT_DELTA = 1e-8


class Normalizer:
    """A checked `normalize` option."""

    def __init__(self, normalize: Normalize = "l2", delta: float = DEFAULT_DELTA) -> None:
        if not 0 < delta < math.inf:
            raise ValueError(f"delta must be a positive number, not {delta}.")
        self.delta = delta
        self.name = normalize if isinstance(normalize, str) else None
        self.numbers = None if isinstance(normalize, str) else _read_numbers(normalize)
        if self.numbers is None and self.name not in SCALINGS:
            raise ValueError(
                f"Unknown normalize {normalize!r}. Use one of {SCALINGS}, or a positive number for "
                "each task."
            )

    @property
    def needs_losses(self) -> bool:
        return self.name in (*NEED_POSITIVE_LOSSES, "decrease")

    def given(self, tasks: Sequence[str]) -> list[float]:
        """The user's numbers for these tasks, or ones."""
        if self.numbers is None:
            return [1.0] * len(tasks)
        if isinstance(self.numbers, dict):
            if missing := [task for task in tasks if task not in self.numbers]:
                raise ValueError(f"normalize has no number for the tasks {missing}; add them.")
            return [self.numbers[task] for task in tasks]
        if len(self.numbers) != len(tasks):
            raise ValueError(
                f"normalize has {len(self.numbers)} numbers for {len(tasks)} tasks. Give one a "
                "task, or a dict by name if the tasks change."
            )
        return self.numbers

    def scales(self, tasks: Sequence[str], norms: Tensor, losses: Tensor, before: Tensor) -> Tensor:
        """One scale a task; 1 for a zero gradient. `before` holds the previous losses.

        Those of "relative" need the angles too, and come from rules/auto.py.
        """
        if self.needs_losses:
            self._check_losses(tasks, norms, losses)
        match self.name:
            case "l2":
                scales = norms
            case "loss":
                scales = losses
            case "loss+":
                scales = losses * norms
            case "newton":
                scales = norms / losses * norms
            case "tempered":  # a quarter of the way from "l2" to "newton", on a log scale
                scales = norms * (norms / losses) ** 0.25
            case "decrease":
                scales = norms / (before - losses).clamp(min=self.delta) * norms
            case _:
                scales = norms.new_tensor(self.given(tasks))
        return scales.masked_fill(norms == 0, 1)

    def _check_losses(self, tasks: Sequence[str], norms: Tensor, losses: Tensor) -> None:
        floor = 0 if self.name in NEED_POSITIVE_LOSSES else -math.inf
        for task, norm, loss in zip(tasks, norms.tolist(), losses.tolist()):
            if norm > 0 and not floor < loss < math.inf:
                raise ValueError(
                    f"normalize={self.name!r} cannot scale task {task!r}, whose loss is {loss}. "
                    "Shift that loss so that it stays positive and finite, or use normalize='l2'."
                )


def _read_numbers(normalize: Any) -> list[float] | dict[str, float]:
    named = isinstance(normalize, Mapping)
    try:
        numbers = [float(number) for number in (normalize.values() if named else normalize)]
    except (TypeError, ValueError):
        numbers = []
    if not numbers or not all(0 < number < math.inf for number in numbers):
        raise ValueError(
            f"normalize must be one of {SCALINGS}, or a positive, finite number for each task, "
            f"not {normalize!r}."
        )
    return dict(zip(map(str, normalize), numbers)) if named else numbers
