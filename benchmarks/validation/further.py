"""Six problems on which nothing was chosen. The first three start from a good guess."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..physics.base import slopes
from ..quality.problems.base import Folders
from ..quality.problems.tables import qm9, sarcos
from .base import BATCH, Losses, OnDigits, OnReadings, OnTable, Problem, sample


class Masked(OnDigits):
    labels, side = 1500, "right"

    def helpers(self) -> Losses:
        images = self.inputs[rows := sample(self.rows["labelled"])]
        return {
            "masked": F.cross_entropy(self.logits(F.dropout(images, 0.3)), self.targets[rows]),
            "logit size": 0.003 * self.logits(images).square().mean(),
        }


class Gap(OnTable):
    """A molecule's orbital gap, helped by the two energies whose difference it is."""

    def __init__(self, folders: Folders) -> None:
        super().__init__(qm9(folders.tables, raw=False), "lumo", labels=400)
        raw = qm9(folders.tables, raw=True).targets
        gap = raw["lumo"].values - raw["homo"].values
        self.targets = (gap - gap.mean()) / gap.std()
        self.heads = nn.ModuleDict({name: nn.Linear(64, 1) for name in ("homo", "lumo")})

    def helpers(self) -> Losses:
        features = self.trunk(self.inputs[rows := sample(self.rows["all"])])
        heads = self.heads.items()
        return {name: F.mse_loss(head(features), self.columns[name][rows]) for name, head in heads}


class Harmonic(OnReadings):
    """A solution of Laplace's equation, which is the helper."""

    def solution(self, x: Tensor, t: Tensor) -> Tensor:
        return (math.pi * x).sin() * (-math.pi * t).exp()

    def helpers(self) -> Losses:
        points = torch.rand(BATCH, 2, requires_grad=True)
        u_x, u_t = slopes(self.field(points), points)
        residual = slopes(u_x, points)[0] + slopes(u_t, points)[1]
        return {"equation": 0.01 * residual.square().mean()}


class Shifted(OnDigits):
    """In one source, half of the labels are off by one. A clean source counts for too little."""

    def __init__(self, folders: Folders) -> None:
        super().__init__(folders)
        self.shifted = (self.targets + torch.randint_like(self.targets, 2)) % 10

    def helpers(self) -> Losses:
        first, second = sample(self.rows["all"]), sample(self.rows["all"][-5000:])
        clean = F.cross_entropy(self.logits(self.inputs[second]), self.targets[second])
        shifted = F.cross_entropy(self.logits(self.inputs[first]), self.shifted[first])
        return {"shifted": shifted, "clean": 0.03 * clean}


class WrongJoint(OnTable):
    """A robot arm's second torque, with the third as a proxy for it, and too strong a penalty."""

    def __init__(self, folders: Folders) -> None:
        data = sarcos(folders.tables, raw=False)
        _, target, self.proxy, *_ = data.targets
        super().__init__(data, target, labels=400)

    def helpers(self) -> Losses:
        outputs = self.head(self.trunk(self.inputs[rows := sample(self.rows["all"])]))
        return {
            "proxy": 0.5 * F.mse_loss(outputs, self.columns[self.proxy][rows]),
            "l1": 0.003 * self.trunk[0].weight.abs().sum(),
        }


class Simulated(OnTable):
    """Polarisability. Many noisy labels count for too little, and a penalty for too much."""

    def __init__(self, folders: Folders) -> None:
        super().__init__(qm9(folders.tables, raw=False), "alpha", labels=200)
        self.noisy = self.targets + 0.3 * torch.randn_like(self.targets)

    def helpers(self) -> Losses:
        features = self.trunk(self.inputs[rows := sample(self.rows["all"])])
        noisy = F.mse_loss(self.head(features), self.noisy[rows])
        return {"noisy": 0.02 * noisy, "activity": features.abs().mean()}


FURTHER: dict[str, type[Problem]] = {
    "masked": Masked,
    "gap": Gap,
    "harmonic": Harmonic,
    "shifted": Shifted,
    "wrong joint": WrongJoint,
    "simulated": Simulated,
}
