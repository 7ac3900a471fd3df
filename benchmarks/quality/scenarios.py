"""The problems. Each is a module that gives its losses on a random batch, and its metrics."""

import functools
import math
from pathlib import Path
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from multimnist_data import Images, Pairs, load, make_pairs

BATCH = 128
WIDTH = 50
Weights = tuple[float, ...]


class Folders(NamedTuple):
    mnist: Path | None
    fashion: Path | None


@functools.cache
def splits(source: str, folders: Folders) -> dict[str, Pairs]:
    images, test = load(source, getattr(folders, source))
    train, validation = (
        Images(*(part[i] for part in images)) for i in (slice(-5000), slice(-5000, None))
    )
    named = {"train": train, "validation": validation, "test": test}
    return {name: make_pairs(part, len(part.labels), seed=0) for name, part in named.items()}


class Scenario(nn.Module):
    steps = 600
    rates: ClassVar = {"Adam": 1e-3, "SGD": 0.02}
    grid: ClassVar[list[Weights]]
    """The loss weights that the search tries."""

    def forward(self) -> tuple[list[Tensor], Tensor | None]:
        """The losses, and the features if there are any."""
        raise NotImplementedError

    def metrics(self, split: str) -> dict[str, float]:
        """Names that end in "error" are better when lower; the rest are accuracies in percent."""
        raise NotImplementedError


class OnPairs(Scenario):
    """LeNet's layers, with strides in place of pooling: four times as fast on a CPU."""

    source = "mnist"

    def __init__(self, folders: Folders) -> None:
        super().__init__()
        self.splits = splits(self.source, folders)
        self.trunk = nn.Sequential(
            *(nn.Conv2d(1, 10, 5, stride=2), nn.ReLU(), nn.Conv2d(10, 20, 5, stride=2), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(320, WIDTH), nn.ReLU()),
        )

    def encode(self, pairs: Pairs) -> Tensor:
        return self.trunk((pairs.images - 0.13) / 0.31)

    def forward(self) -> tuple[list[Tensor], Tensor]:
        train = self.splits["train"]
        batch = train.take(torch.randint(len(train.left), (BATCH,)))
        features = self.encode(batch)
        return self.losses(features, batch), features

    @torch.no_grad()
    def metrics(self, split: str) -> dict[str, float]:
        scores = self.scores(self.encode(self.splits[split]), self.splits[split])
        return {name: float(score) for name, score in scores.items()}

    def losses(self, features: Tensor, pairs: Pairs) -> list[Tensor]:
        raise NotImplementedError

    def scores(self, features: Tensor, pairs: Pairs) -> dict[str, Tensor]:
        raise NotImplementedError


class TwoDigits(OnPairs):
    left_scale = 1.0
    grid: ClassVar = [(1.0, 1.0), (0.5, 1.5), (1.5, 0.5)]

    def __init__(self, folders: Folders) -> None:
        super().__init__(folders)
        self.left, self.right = nn.Linear(WIDTH, 10), nn.Linear(WIDTH, 10)

    def losses(self, features: Tensor, pairs: Pairs) -> list[Tensor]:
        left = F.cross_entropy(self.left(features), pairs.left)
        return [self.left_scale * left, F.cross_entropy(self.right(features), pairs.right)]

    def scores(self, features: Tensor, pairs: Pairs) -> dict[str, Tensor]:
        sides = {"left": (self.left, pairs.left), "right": (self.right, pairs.right)}
        return {s: 100 * (h(features).argmax(1) == y).float().mean() for s, (h, y) in sides.items()}


class LoudLeft(TwoDigits):
    left_scale = 1000.0
    grid: ClassVar = [(left / 1000, right) for left, right in TwoDigits.grid]


class WithRegression(TwoDigits):
    """A third task: the image's mean brightness."""

    name, outputs = "ink error", 1
    grid: ClassVar = [(1.0, 1.0, weight) for weight in (0.1, 1.0, 10.0, 100.0)]

    def __init__(self, folders: Folders) -> None:
        super().__init__(folders)
        self.third = nn.Linear(WIDTH, self.outputs)

    def target(self, pairs: Pairs) -> Tensor:
        return pairs.images.mean((2, 3))

    def losses(self, features: Tensor, pairs: Pairs) -> list[Tensor]:
        return [
            *super().losses(features, pairs),
            F.mse_loss(self.third(features), self.target(pairs)),
        ]

    def scores(self, features: Tensor, pairs: Pairs) -> dict[str, Tensor]:
        return super().scores(features, pairs) | {self.name: self.losses(features, pairs)[2].sqrt()}


class WithReconstruction(WithRegression):
    """A third task: the image itself, from 0 to 255."""

    name, outputs = "pixel error", 784
    grid: ClassVar = [(1.0, 1.0, weight) for weight in (1e-5, 1e-4, 1e-3, 1e-2)]

    def target(self, pairs: Pairs) -> Tensor:
        return 255 * pairs.images.flatten(1)


class WithUnitReconstruction(WithReconstruction):
    """The same loss in the same units, but the decoder's output is multiplied by 255."""

    def __init__(self, folders: Folders) -> None:
        super().__init__(folders)
        self.third.register_forward_hook(lambda module, inputs, output: 255 * output)


FASHION_SCALES = [10 ** (4 * (7 * task % 20) / 19 - 2) for task in range(20)]


class Fashion(OnPairs):
    """Is the left (or right) garment of class k? The losses' scales run from 0.01 to 100."""

    source = "fashion"
    steps = 400
    grid: ClassVar = [
        tuple(size * scale**-power for scale in FASHION_SCALES)
        for power in (0.5, 1)
        for size in (0.3, 1)
    ]

    def __init__(self, folders: Folders) -> None:
        super().__init__(folders)
        self.heads = nn.ModuleList(nn.Linear(WIDTH, 1) for _ in FASHION_SCALES)

    def _outputs(self, features: Tensor, pairs: Pairs) -> list[tuple[Tensor, Tensor]]:
        answers = torch.cat([F.one_hot(pairs.left, 10), F.one_hot(pairs.right, 10)], 1).float()
        return [(head(features)[:, 0], answer) for head, answer in zip(self.heads, answers.T)]

    def losses(self, features: Tensor, pairs: Pairs) -> list[Tensor]:
        outputs = zip(FASHION_SCALES, self._outputs(features, pairs))
        return [scale * F.binary_cross_entropy_with_logits(*output) for scale, output in outputs]

    def scores(self, features: Tensor, pairs: Pairs) -> dict[str, Tensor]:
        names = [f"{side}{k}" for side in "LR" for k in range(10)]
        outputs = zip(names, self._outputs(features, pairs))
        return {name: 100 * ((x > 0) == y).float().mean() for name, (x, y) in outputs}


class Poisson(Scenario):
    """A physics-informed network for -Δu = f on the unit square, with u = sin(πx) cos(2πy)."""

    steps = 1500
    rates: ClassVar = {"Adam": 3e-3, "SGD": 1e-4}
    grid: ClassVar = [(1.0, weight) for weight in (10.0, 100.0, 1000.0)] + [(0.1, 100.0)]

    def __init__(self, folders: Folders) -> None:
        super().__init__()
        self.trunk = nn.Sequential(
            nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
        )

    def solution(self, points: Tensor) -> Tensor:
        return (math.pi * points[:, 0]).sin() * (2 * math.pi * points[:, 1]).cos()

    def predict(self, points: Tensor) -> Tensor:
        return self.trunk(4 * points - 2)[:, 0]

    def losses(self, inside: Tensor, edge: Tensor) -> list[Tensor]:
        inside.requires_grad_()
        (slope,) = torch.autograd.grad(self.predict(inside).sum(), inside, create_graph=True)
        laplacian = sum(
            torch.autograd.grad(slope[:, axis].sum(), inside, create_graph=True)[0][:, axis]
            for axis in (0, 1)
        )
        for axis, half in enumerate(edge.chunk(2)):
            half[:, axis].round_()
        source = 5 * math.pi**2 * self.solution(inside.detach())
        return [F.mse_loss(-laplacian, source), F.mse_loss(self.predict(edge), self.solution(edge))]

    def forward(self) -> tuple[list[Tensor], None]:
        return self.losses(torch.rand(BATCH, 2), torch.rand(BATCH, 2)), None

    def metrics(self, split: str) -> dict[str, float]:
        generator = torch.Generator().manual_seed(int(split == "test"))
        inside, edge = (torch.rand(4096, 2, generator=generator) for _ in range(2))
        errors = [
            *self.losses(inside, edge),
            F.mse_loss(self.predict(inside), self.solution(inside)),
        ]
        names = ("residual error", "boundary error", "solution error")
        return {name: error.sqrt().item() for name, error in zip(names, errors)}


SCENARIOS: dict[str, type[Scenario]] = {
    "two digits": TwoDigits,
    "left loss x 1000": LoudLeft,
    "easy regression": WithRegression,
    "reconstruction": WithReconstruction,
    "reconstruction, scaled decoder": WithUnitReconstruction,
    "Poisson": Poisson,
    "Fashion": Fashion,
}
