"""Six more problems on which the goal was chosen. The first three start from a good guess."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..physics.base import slopes
from ..quality.problems.base import Folders
from ..quality.problems.tables import diamonds, sarcos
from .base import BATCH, Losses, OnDigits, OnReadings, OnTable, Problem, sample


class Smoothed(OnDigits):
    labels, side = 2000, "right"

    def helpers(self) -> Losses:
        logs = self.logits(self.inputs[sample(self.rows["labelled"])]).log_softmax(1)
        return {"smoothing": -0.1 * logs.mean(), "l2": 1e-3 * self.trunk[0].weight.square().sum()}


class Augmented(OnDigits):
    def helpers(self) -> Losses:
        rows, share = sample(self.rows["labelled"]), torch.rand(BATCH, 1)
        images, targets = self.inputs[rows], F.one_hot(self.targets[rows], 10).float()
        moved = images.view(-1, 14, 14).roll(torch.randint(-1, 2, (2,)).tolist(), (1, 2)).flatten(1)
        mixed, mixed_targets = (x.lerp(x.flip(0), share) for x in (images, targets))
        return {
            "shifts": F.cross_entropy(self.logits(moved), targets),
            "mixup": F.cross_entropy(self.logits(mixed), mixed_targets),
        }


class Torques(OnTable):
    """A robot arm's first torque, helped by the next three."""

    def __init__(self, folders: Folders) -> None:
        data = sarcos(folders.tables, raw=False)
        first, *self.others = list(data.targets)[:4]
        super().__init__(data, first, labels=300)
        self.heads = nn.ModuleList(nn.Linear(64, 1) for _ in self.others)

    def helpers(self) -> Losses:
        features = self.trunk(self.inputs[rows := sample(self.rows["all"])])
        pairs = zip(self.others, self.heads)
        return {name: F.mse_loss(head(features), self.columns[name][rows]) for name, head in pairs}


class Price(OnTable):
    """A diamond's price, with a proxy for its label, and penalties that are far too strong."""

    def __init__(self, folders: Folders) -> None:
        super().__init__(diamonds(folders.tables, raw=False), "price", labels=500)
        self.cut = nn.Linear(64, 5)

    def helpers(self) -> Losses:
        features = self.trunk(self.inputs[rows := sample(self.rows["all"])])
        return {
            "carat as price": F.mse_loss(self.head(features), self.columns["carat"][rows]),
            "cut": F.cross_entropy(self.cut(features), self.columns["cut"][rows]),
            "l2": 0.01 * self.trunk[0].weight.square().sum(),
        }


class OtherDigit(OnDigits):
    """The helpers pull the features towards the left digit, and towards being sparse."""

    side = "right"

    def __init__(self, folders: Folders) -> None:
        super().__init__(folders)
        self.left, self.decoder = nn.Linear(128, 10), nn.Linear(128, 196)

    def helpers(self) -> Losses:
        features = self.trunk(images := self.inputs[rows := sample(self.rows["all"])])
        return {
            "left": 3 * F.cross_entropy(self.left(features), self.digits["left"][rows]),
            "image": F.mse_loss(self.decoder(features), images),
            "sparsity": 0.02 * features.sum(1).mean(),
        }


class Cooling(OnReadings):
    """The right equation is given too little weight, and a wrong one, a steady state, too much."""

    def solution(self, x: Tensor, t: Tensor) -> Tensor:
        return (math.pi * x).sin() * (-0.2 * math.pi**2 * t).exp()

    def helpers(self) -> Losses:
        points = torch.rand(BATCH, 2, requires_grad=True)
        u_x, u_t = slopes(self.field(points), points)
        residual = u_t - 0.2 * slopes(u_x, points)[0]
        return {"heat": 0.01 * residual.square().mean(), "steady": 0.1 * u_t.square().mean()}


SECOND_SET: dict[str, type[Problem]] = {
    "smoothed": Smoothed,
    "augmented": Augmented,
    "torques": Torques,
    "price": Price,
    "other digit": OtherDigit,
    "cooling": Cooling,
}
