"""What the problems have in common: few labels for one task, and several helpers."""

import abc
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..quality.problems.base import Folders
from ..quality.problems.everyday.base import error_rate, mlp
from ..quality.problems.images import digits
from ..quality.problems.supervised import Data

BATCH, HELD_OUT = 64, 1000
Losses = dict[str, Tensor]


def sample(rows: Tensor, count: int = BATCH) -> Tensor:
    return rows[torch.randint(len(rows), (count,))]


class Problem(nn.Module, abc.ABC):
    """Its rows are split four ways. "held out" steers a run or a sweep; the rule's own constants
    were chosen on "selection"; "test" is only reported.
    """

    steps: ClassVar = 1500
    rows: dict[str, Tensor]
    """Also "labelled", and "all" for the helpers."""

    @abc.abstractmethod
    def main(self, rows: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def helpers(self) -> Losses:
        """With the coefficients of the user's guess."""

    @abc.abstractmethod
    def error_on(self, rows: Tensor) -> float: ...

    def losses(self) -> Losses:
        return {"main": self.main(sample(self.rows["labelled"]))} | self.helpers()

    def held_out_loss(self) -> Tensor:
        return self.main(sample(self.rows["held out"], 4 * BATCH))

    def split(self, data: Data, labels: int) -> None:
        rows = data.rows["validation"]
        held_out, selection = rows.tensor_split([min(HELD_OUT, 3 * len(rows) // 4)])
        self.inputs = data.inputs
        self.rows = {"labelled": data.rows["train"][:labels], "all": data.rows["train"]}
        self.rows |= {"held out": held_out, "selection": selection, "test": data.rows["test"]}


class OnDigits(Problem):
    """One digit of MultiMNIST at 14 x 14."""

    labels, side = 1000, "left"

    def __init__(self, folders: Folders) -> None:
        super().__init__()
        self.folder, data = folders.mnist, digits(folders.mnist, "plain", small=True)
        self.split(data, self.labels)
        self.digits = {side: target.values for side, target in data.targets.items()}
        self.targets, self.trunk, self.head = (
            self.digits[self.side],
            mlp(196, 128),
            nn.Linear(128, 10),
        )

    def logits(self, images: Tensor) -> Tensor:
        return self.head(self.trunk(images))

    def main(self, rows: Tensor) -> Tensor:
        return F.cross_entropy(self.logits(self.inputs[rows]), self.targets[rows])

    def error_on(self, rows: Tensor) -> float:
        return error_rate(self.logits(self.inputs[rows]), self.targets[rows])


class OnTable(Problem):
    """One column of a table. The error is the mean squared one."""

    def __init__(self, data: Data, target: str, labels: int) -> None:
        super().__init__()
        self.split(data, labels)
        self.columns = {name: target.values for name, target in data.targets.items()}
        self.targets = self.columns[target]
        self.trunk, self.head = mlp(data.inputs.shape[1], 64, 64), nn.Linear(64, 1)

    def main(self, rows: Tensor) -> Tensor:
        return F.mse_loss(self.head(self.trunk(self.inputs[rows])), self.targets[rows])

    def error_on(self, rows: Tensor) -> float:
        return float(self.main(rows))


class OnReadings(Problem):
    """Forty noisy readings of a field u(x, t), and forty more that are held out."""

    def __init__(self, folders: Folders) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.points = torch.rand(4080, 2, generator=generator)
        self.values = self.solution(*self.points.T)
        self.values[:80] += 0.1 * torch.randn(80, generator=generator)
        names, sizes = ("labelled", "held out", "selection", "test"), (40, 40, 2000, 2000)
        self.rows = dict(zip(names, torch.arange(4080).split(sizes)))
        self.net = nn.Sequential(mlp(2, 32, 32, activation=nn.Tanh), nn.Linear(32, 1))

    @abc.abstractmethod
    def solution(self, x: Tensor, t: Tensor) -> Tensor: ...

    def field(self, points: Tensor) -> Tensor:
        return self.net(4 * points - 2)[:, 0]

    def main(self, rows: Tensor) -> Tensor:
        return F.mse_loss(self.field(self.points[rows]), self.values[rows])

    def error_on(self, rows: Tensor) -> float:
        return float(self.main(rows))
