"""A trunk with a linear head for each task."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .base import BATCH, Errors, WithReferences


class Target(NamedTuple):
    values: Tensor
    kind: str
    """ "class", "binary", "number", or "gaussian" for a number with a predicted variance."""
    loss_scale: float = 1.0

    @property
    def outputs(self) -> int:
        if self.kind == "class":
            return int(self.values.max()) + 1
        return self.values.shape[1] * (2 if self.kind == "gaussian" else 1)

    def loss(self, output: Tensor, rows: Tensor) -> Tensor:
        values = self.values[rows]
        if self.kind == "class":
            return F.cross_entropy(output, values)
        if self.kind == "binary":
            return F.binary_cross_entropy_with_logits(output, values)
        if self.kind == "gaussian":
            mean, log_variance = output.chunk(2, 1)
            return ((mean - values).square() / log_variance.exp() + log_variance).mean() / 2
        return F.mse_loss(output, values)

    def error(self, output: Tensor, rows: Tensor) -> float:
        """The error rate, or the mean absolute error."""
        values = self.values[rows]
        if self.kind == "class":
            return float((output.argmax(1) != values).float().mean())
        if self.kind == "binary":
            return float(((output > 0) != values).float().mean())
        return float((output[:, : values.shape[1]] - values).abs().mean())

    def chance(self, rows: Tensor) -> float:
        values = self.values[rows]
        if self.kind in ("class", "binary"):
            return 1 - float(values.long().flatten().bincount().max()) / len(values)
        return float((values - values.median(0).values).abs().mean())


class Data(NamedTuple):
    inputs: Tensor
    targets: dict[str, Target]
    rows: dict[str, Tensor]
    """Of "train", "validation" and "test"."""


class Supervised(WithReferences):
    def __init__(self, data: Data, trunk: nn.Module, width: int, steps: int) -> None:
        super().__init__()
        self.data, self.trunk, self.steps, self.tasks = data, trunk, steps, list(data.targets)
        self.heads = nn.ModuleList(nn.Linear(width, t.outputs) for t in data.targets.values())

    def _outputs(self, features: Tensor, tasks: list[str]) -> dict[str, Tensor]:
        return {task: head(features) for task, head in zip(self.tasks, self.heads) if task in tasks}

    def draw(self) -> Tensor:
        rows = self.data.rows["train"]
        return rows[torch.randint(len(rows), (BATCH,))]

    def losses(
        self, batch: Tensor, weights: dict[str, float] | None = None
    ) -> tuple[dict[str, Tensor], Tensor]:
        features, targets = self.trunk(self.data.inputs.index_select(0, batch)), self.data.targets
        weights = weights or {task: target.loss_scale for task, target in targets.items()}
        outputs = self._outputs(features, list(weights)).items()
        return {t: _scaled(targets[t].loss(y, batch), weights[t]) for t, y in outputs}, features

    @torch.no_grad()
    def errors(self, split: str) -> Errors:
        rows = self.data.rows[split]
        outputs = self._outputs(self.trunk(self.data.inputs[rows]), self.tasks)
        return {task: self.data.targets[task].error(y, rows) for task, y in outputs.items()}

    def chance(self) -> Errors:
        return {task: t.chance(self.data.rows["test"]) for task, t in self.data.targets.items()}

    def references(self) -> dict[str, list[dict[str, float]]]:
        return {task: [{task: 1.0}] for task in self.tasks}


def _scaled(tensor: Tensor, scale: float) -> Tensor:
    return tensor if scale == 1 else scale * tensor


def with_mlp(data: Data) -> Supervised:
    layers = nn.Linear(data.inputs.shape[1], 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()
    return Supervised(data, nn.Sequential(*layers), 128, steps=1500)


def with_lenet(data: Data, steps: int = 600) -> Supervised:
    """LeNet's layers, with strides in place of pooling: four times as fast on a CPU."""
    trunk = nn.Sequential(
        *(nn.Conv2d(1, 10, 5, stride=2), nn.ReLU(), nn.Conv2d(10, 20, 5, stride=2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(320, 50), nn.ReLU()),
    )
    return Supervised(data, trunk.to(memory_format=torch.channels_last), 50, steps)
