"""Many regressions that are the outputs of one layer, with factors from 0.01 to 100."""

import torch
from torch import Tensor, nn

from .base import BATCH, Errors, Problem

OUTPUTS = 256


class Wide(Problem):
    steps, tasks = 600, list(map(str, range(OUTPUTS)))

    def __init__(self) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.inner = torch.randn(16, 128, generator=generator) / 4
        self.read = torch.randint(128, (2, OUTPUTS), generator=generator)
        self.units = torch.logspace(-2, 2, OUTPUTS)
        self.net = nn.Sequential(nn.Linear(16, 64), nn.Tanh(), nn.Linear(64, OUTPUTS))

    def _squared_errors(self, x: Tensor) -> Tensor:
        return (self.net(x) - (x @ self.inner).tanh()[:, self.read].sum(1)).square().mean(0)

    def draw(self) -> Tensor:
        return torch.randn(BATCH, 16)

    def losses(
        self, batch: Tensor, weights: dict[str, float] | None = None
    ) -> tuple[dict[str, Tensor], None]:
        return dict(zip(self.tasks, self.units * self._squared_errors(batch))), None

    @torch.no_grad()
    def errors(self, split: str) -> Errors:
        x = torch.randn(4000, 16, generator=torch.Generator().manual_seed(int(split == "test")))
        return {"all": float(self._squared_errors(x).log().mean().exp())}
