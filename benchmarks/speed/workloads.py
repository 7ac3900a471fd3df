"""Networks with linear heads, on random data."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torchvision.models import resnet18

from multimnist_model import FEATURES, lenet_trunk

from ..quality.problems.physics import Burgers


class Network(nn.Module):
    def __init__(self, trunk: nn.Module, width: int, inputs: Tensor, tasks: int) -> None:
        super().__init__()
        self.trunk, self.inputs = trunk, inputs
        self.heads = nn.ModuleList(nn.Linear(width, 10) for _ in range(tasks))
        self.labels = torch.randint(10, (tasks, len(inputs)))

    def forward(self) -> tuple[list[Tensor], Tensor]:
        """The losses, and the features."""
        features = self.trunk(self.inputs)
        return [F.cross_entropy(h(features), y) for h, y in zip(self.heads, self.labels)], features


def lenet(tasks: int) -> Network:
    return Network(lenet_trunk(), FEATURES, torch.randn(256, 1, 28, 28), tasks)


def mlp(tasks: int, depth: int = 4, width: int = 1024, batch: int = 128) -> Network:
    layers = [layer for _ in range(depth) for layer in (nn.Linear(width, width), nn.ReLU())]
    for layer in layers[::2]:  # keeps a deep stack's gradients from vanishing
        nn.init.kaiming_normal_(layer.weight)
    return Network(nn.Sequential(*layers), width, torch.randn(batch, width), tasks)


def resnet(tasks: int) -> Network:
    trunk = resnet18()
    trunk.fc = nn.Identity()
    return Network(trunk, 512, torch.randn(16, 3, 64, 64), tasks)


def transformer(tasks: int) -> Network:
    layer = nn.TransformerEncoderLayer(256, 4, 1024, dropout=0.0, batch_first=True)
    encoder = nn.TransformerEncoder(layer, 4)
    trunk = nn.Sequential(
        nn.Embedding(1000, 256), encoder, nn.AdaptiveAvgPool2d((1, 256)), nn.Flatten()
    )
    return Network(trunk, 256, torch.randint(1000, (16, 32)), tasks)


def tabular(tasks: int) -> Network:
    """The quality benchmark's network for QM9."""
    trunk = nn.Sequential(nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU())
    return Regressions(trunk, 128, torch.randn(128, 128), tasks)


class Regressions(Network):
    def __init__(self, trunk: nn.Module, width: int, inputs: Tensor, tasks: int) -> None:
        super().__init__(trunk, width, inputs, 0)
        self.heads = nn.ModuleList(nn.Linear(width, 1) for _ in range(tasks))
        self.labels = torch.randn(tasks, len(inputs), 1)

    def forward(self) -> tuple[list[Tensor], Tensor]:
        features = self.trunk(self.inputs)
        return [F.mse_loss(h(features), y) for h, y in zip(self.heads, self.labels)], features


class PhysicsInformed(Network):
    """The quality benchmark's network for Burgers' equation. It has no heads, and no features."""

    def __init__(self, tasks: int) -> None:
        problem = Burgers()
        super().__init__(problem.trunk, 1, problem.draw(), 0)
        self.problem, self.heads = problem, nn.ModuleList(nn.Identity() for _ in range(tasks))

    def forward(self) -> tuple[list[Tensor], None]:
        return self.problem.terms(self.inputs.clone()), None


@dataclasses.dataclass(frozen=True)
class Workload:
    name: str
    build: Callable[[int], Network]
    tasks: int


WORKLOADS = [
    Workload("LeNet", lenet, 2),
    Workload("MLP", mlp, 10),
    Workload("ResNet-18", resnet, 40),
    Workload("transformer", transformer, 4),
    Workload("QM9", tabular, 11),
    Workload("Burgers", PhysicsInformed, 3),
]
