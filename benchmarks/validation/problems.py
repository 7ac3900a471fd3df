"""The eight problems on which the goal's constants were chosen."""

import functools
import math
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..physics.base import slopes
from ..quality.problems.base import Folders
from ..quality.problems.everyday.base import mlp
from ..quality.problems.everyday.synthetic import Synthetic
from ..quality.problems.images import digits
from ..quality.problems.tables import qm9
from .base import BATCH, HELD_OUT, Losses, OnDigits, OnReadings, OnTable, Problem, sample


def kl(logits: Tensor, target_logs: Tensor) -> Tensor:
    return F.kl_div(logits.log_softmax(1), target_logs, log_target=True, reduction="batchmean")


class Semi(OnDigits):
    def __init__(self, folders: Folders) -> None:
        super().__init__(folders)
        self.decoder = nn.Linear(128, 196)

    def helpers(self) -> Losses:
        features = self.trunk(images := self.inputs[sample(self.rows["all"])])
        logs = self.head(features).log_softmax(1)
        return {
            "reconstruction": F.mse_loss(self.decoder(features), images),
            "consistency": kl(self.logits(images + 0.2 * torch.randn_like(images)), logs.detach()),
            "entropy": -(logs.exp() * logs).sum(1).mean(),
        }


@functools.cache
def _teacher(folder: Path | None, side: str, labels: int) -> Tensor:
    """Its log-probabilities for every image."""
    data = digits(folder, "plain", small=True)
    with torch.random.fork_rng():
        torch.manual_seed(100)
        net = nn.Sequential(mlp(196, 128, 128), nn.Linear(128, 10))
        adam = torch.optim.Adam(net.parameters(), 0.002, fused=True)
        for _ in range(1500):
            rows = sample(data.rows["train"][-labels:], 128)
            adam.zero_grad()
            F.cross_entropy(net(data.inputs[rows]), data.targets[side].values[rows]).backward()
            adam.step()
    return net(data.inputs).log_softmax(1).detach()


class Teachers(OnDigits):
    def __init__(self, folders: Folders) -> None:
        super().__init__(folders)
        kinds = {"good": ("left", 50_000), "weak": ("left", 300), "wrong": ("right", 50_000)}
        self.teachers = {name: _teacher(self.folder, *kind) for name, kind in kinds.items()}

    def helpers(self) -> Losses:
        logits = self.logits(self.inputs[rows := sample(self.rows["all"])])
        return {name: kl(logits, logs[rows]) for name, logs in self.teachers.items()}


class Sources(OnDigits):
    def __init__(self, folders: Folders) -> None:
        super().__init__(folders)
        is_random = torch.rand(len(self.targets)) < 0.3
        self.noisy = self.targets.where(~is_random, torch.randint_like(self.targets, 10))
        self.swapped = torch.tensor([1, 0, 3, 2, 5, 4, 6, 7, 8, 9])[self.targets]

    def helpers(self) -> Losses:
        first, second, third = (sample(self.rows["all"]) for _ in range(3))
        mirrored = self.inputs[second].view(-1, 14, 14).flip(2).flatten(1)
        return {
            "noisy": F.cross_entropy(self.logits(self.inputs[first]), self.noisy[first]),
            "mirrored": F.cross_entropy(self.logits(mirrored), self.targets[second]),
            "swapped": F.cross_entropy(self.logits(self.inputs[third]), self.swapped[third]),
        }


class Vae(OnDigits):
    labels = 2000

    def __init__(self, folders: Folders) -> None:
        super().__init__(folders)
        self.trunk, self.head = nn.Sequential(self.trunk, nn.Linear(128, 64)), nn.Linear(32, 10)
        self.decoder = nn.Sequential(mlp(32, 64), nn.Linear(64, 196))

    def _code(self, mean: Tensor, log_variance: Tensor) -> Tensor:
        return mean + (log_variance / 2).exp() * torch.randn_like(mean) if self.training else mean

    def logits(self, images: Tensor) -> Tensor:
        return self.head(self._code(*self.trunk(images).chunk(2, 1)))

    def helpers(self) -> Losses:
        mean, log_variance = self.trunk(images := self.inputs[sample(self.rows["all"])]).chunk(2, 1)
        return {
            "image": F.mse_loss(self.decoder(self._code(mean, log_variance)), images),
            "kl": (mean**2 + log_variance.exp() - log_variance - 1).sum(1).mean() / 2,
        }


class Wave(OnReadings):
    def solution(self, x: Tensor, t: Tensor) -> Tensor:
        return (2 * math.pi * (x - t)).sin()

    def helpers(self) -> Losses:
        points = torch.rand(BATCH, 2, requires_grad=True)
        return {"equation": sum(slopes(self.field(points), points)).square().mean()}


class Auxiliary(OnTable):
    others = ("alpha", "homo", "r2", "zpve")

    def __init__(self, folders: Folders) -> None:
        super().__init__(qm9(folders.tables, raw=False), "cv", labels=300)
        self.heads = nn.ModuleList(nn.Linear(64, 1) for _ in self.others)

    def helpers(self) -> Losses:
        features = self.trunk(self.inputs[rows := sample(self.rows["all"])])
        pairs = zip(self.others, self.heads)
        return {name: F.mse_loss(head(features), self.columns[name][rows]) for name, head in pairs}


class Penalised(OnTable):
    def __init__(self, folders: Folders) -> None:
        super().__init__(qm9(folders.tables, raw=False), "homo", labels=500)

    def helpers(self) -> Losses:
        weights = nn.utils.parameters_to_vector(self.parameters())
        activations = self.trunk(self.inputs[sample(self.rows["labelled"])])
        return {
            "l2": 1e-5 * weights.square().sum(),
            "l1": 1e-5 * weights.abs().sum(),
            "activity": 0.01 * activations.square().mean(),
        }


class Memorised(Problem):
    """Its "rows" are the inputs themselves, and there is no lack of labels."""

    def __init__(self, folders: Folders) -> None:
        super().__init__()
        self.inner = Synthetic("memorised")
        held_out, selection = self.inner.rows["validation"].tensor_split([HELD_OUT])
        self.rows = {"labelled": torch.randn(100_000, 8), "held out": held_out}
        self.rows |= {"selection": selection, "test": self.inner.rows["test"]}

    def main(self, rows: Tensor) -> Tensor:
        return self.inner.terms(rows)["main"]

    def helpers(self) -> Losses:
        return {"other": self.losses()["other"]}

    def losses(self) -> Losses:
        return self.inner.terms(sample(self.rows["labelled"]))

    def error_on(self, rows: Tensor) -> float:
        return float(self.main(rows))


CHOSEN_ON: dict[str, type[Problem]] = {
    "semi": Semi,
    "teachers": Teachers,
    "sources": Sources,
    "VAE": Vae,
    "wave": Wave,
    "auxiliary": Auxiliary,
    "penalised": Penalised,
    "memorised": Memorised,
}
