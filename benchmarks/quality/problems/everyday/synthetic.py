"""One regression that counts, beside a second loss that could mislead a rule."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..base import Errors
from .base import Everyday, mlp


def _normal(count: int, seed: int) -> Tensor:
    return torch.randn(count, 8, generator=torch.Generator().manual_seed(seed))


def _main_target(x: Tensor) -> Tensor:
    return (2 * x[:, 0]).sin() + x[:, 1] * x[:, 2]


class Synthetic(Everyday):
    """Its "rows" are the inputs themselves, and each batch is new."""

    steps, tasks = 1500, ["main", "other"]

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind, self.few = kind, _normal(16, 5)
        self.rows = {"validation": _normal(4000, 1), "test": _normal(4000, 2)}
        self.trunk = mlp(8, 32, 32, activation=nn.Tanh)
        self.main, self.other = nn.Linear(32, 1), nn.Linear(32, 1)

    def draw(self) -> Tensor:
        return torch.randn(self.batch, 8)

    def terms(self, rows: Tensor) -> dict[str, Tensor]:
        features = self.trunk(rows)
        main = F.mse_loss(self.main(features)[:, 0], _main_target(rows))
        if self.kind == "memorised":
            logits, labels = self.other(self.trunk(self.few))[:, 0], (self.few[:, 7] > 0).float()
            return {"main": main, "other": F.binary_cross_entropy_with_logits(logits, labels)}
        other = self.other(features)[:, 0]
        if self.kind == "copy":
            return {"main": main, "other": F.mse_loss(other, rows[:, 7])}
        alike = (2 * rows[:, 3]).cos() + rows[:, 4].abs()
        return {"main": main + 10, "other": F.mse_loss(other, alike)}

    def errors_on(self, rows: Tensor) -> Errors:
        """The mean squared error."""
        return {"main": float(F.mse_loss(self.main(self.trunk(rows))[:, 0], _main_target(rows)))}
