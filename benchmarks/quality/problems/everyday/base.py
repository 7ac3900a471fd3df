"""What the everyday problems have in common."""

import abc
import itertools
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..base import Errors, Problem

Rows = dict[str, Tensor]
"""The rows of "train", "validation" and "test"."""


class Everyday(Problem):
    """Its errors are compared with the plain sum's."""

    rows: Rows
    batch = 64
    regularisers: tuple[str, ...] = ()
    """The keys that only hold the others in check."""
    rates: ClassVar = Problem.rates | {"SGD": (0.03, 0.1, 0.3), "clipped SGD": (0.03, 0.1, 0.3)}

    @abc.abstractmethod
    def terms(self, rows: Any) -> dict[str, Tensor]:
        """The losses, with their coefficients."""

    @abc.abstractmethod
    def errors_on(self, rows: Any) -> Errors: ...

    def draw(self) -> Any:
        rows = self.rows["train"]
        return rows[torch.randint(len(rows), (self.batch,))]

    def losses(
        self, batch: Any, weights: dict[str, float] | None = None
    ) -> tuple[dict[str, Tensor], None]:
        terms = self.terms(batch)
        return {task: w * terms[task] for task, w in weights.items()} if weights else terms, None

    @torch.no_grad()
    def errors(self, split: str) -> Errors:
        self.eval()
        return self.errors_on(self.rows[split])


def split_rows(is_test: Tensor, validation: int, most: int | None = None) -> Rows:
    """The validation rows are taken from those for training, of which `most` are kept."""
    others = (~is_test).nonzero()[:, 0]
    others = others[torch.randperm(len(others), generator=torch.Generator().manual_seed(0))]
    train, test = others[validation:][:most], is_test.nonzero()[:, 0]
    return {"train": train, "validation": others[:validation], "test": test}


def mlp(*widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    """With an activation after the last layer too."""
    pairs = itertools.pairwise(widths)
    return nn.Sequential(*(part for pair in pairs for part in (nn.Linear(*pair), activation())))


def error_rate(logits: Tensor, labels: Tensor) -> float:
    """Negative labels do not count. Half an error is added, so that no ratio divides by zero."""
    known = labels >= 0
    return (float((logits.argmax(-1) != labels)[known].sum()) + 0.5) / int(known.sum())
