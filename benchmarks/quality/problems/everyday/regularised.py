"""An autoencoder that also reads a digit, with a regulariser as a third key."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..base import Errors
from ..images import digits
from .base import Everyday, error_rate, mlp

CODE = 32


class Regularised(Everyday):
    steps = 1000

    def __init__(self, folder: Path | None, kind: str) -> None:
        super().__init__()
        data = digits(folder, "plain", small=True)
        self.inputs, self.labels, self.rows = data.inputs, data.targets["left"].values, data.rows
        self.kind, self.tasks, self.regularisers = kind, ["digit", "image", kind], (kind,)
        self.encoder = nn.Sequential(mlp(196, 128), nn.Linear(128, CODE * (1 + (kind == "kl"))))
        self.decoder = nn.Sequential(mlp(CODE, 128), nn.Linear(128, 196))
        self.head = nn.Linear(CODE, 10)

    def _image(self, rows: Tensor) -> Tensor:
        return 0.31 * self.inputs[rows] + 0.13

    def terms(self, rows: Tensor) -> dict[str, Tensor]:
        code = self.encoder(self.inputs[rows])
        if self.kind == "kl":
            mean, log_variance = code.chunk(2, 1)
            code = mean + (log_variance / 2).exp() * torch.randn_like(mean)
            penalty = 0.01 * (mean**2 + log_variance.exp() - log_variance - 1).sum(1).mean() / 2
        image = self.decoder(code)
        if self.kind == "activity":
            penalty = 0.01 * code.square().mean()
        if self.kind == "smooth":
            penalty = 0.1 * sum(image.view(-1, 14, 14).diff(dim=d).abs().mean() for d in (1, 2))
        return {
            "digit": F.cross_entropy(self.head(code), self.labels[rows]),
            "image": 10 * F.mse_loss(image, self._image(rows)),
            self.kind: penalty,
        }

    def errors_on(self, rows: Tensor) -> Errors:
        code = self.encoder(self.inputs[rows])[:, :CODE]
        return {
            "digit": error_rate(self.head(code), self.labels[rows]),
            "image": float(F.mse_loss(self.decoder(code), self._image(rows))),
        }
