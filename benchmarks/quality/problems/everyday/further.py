"""Problems of other kinds: a detector, an actor and its critic, and a mixture of experts."""

import functools
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torchvision.ops import generalized_box_iou_loss, masks_to_boxes

from multimnist_data import load

from ..base import Errors
from ..images import digits
from ..tables import diamonds
from .base import Everyday, error_rate, mlp, split_rows

SIDE, EXPERTS = 20, 4


@functools.cache
def _scenes(folder: Path | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A small digit somewhere on a noisy canvas: the images, labels, boxes and masks."""
    source, generator = load("mnist", folder)[0], torch.Generator().manual_seed(0)
    small = F.avg_pool2d(source.pixels[:30_000, None] / 255, 2)[:, 0]
    canvas = F.pad(small, (0, SIDE - 14, 0, SIDE - 14))
    shifts = torch.randint(SIDE - 13, (len(small), 2), generator=generator).tolist()
    canvas = torch.stack([image.roll(shift, (0, 1)) for image, shift in zip(canvas, shifts)])
    masks, noise = canvas > 0.3, 0.2 * torch.randn(canvas.shape, generator=generator)
    boxes = (masks_to_boxes(masks) + torch.tensor([0, 0, 1, 1])) / SIDE
    return (canvas + noise).flatten(1), source.labels[: len(small)], boxes, masks.flatten(1).float()


class Detection(Everyday):
    """With DETR's coefficients."""

    steps, tasks = 1000, ["class", "box", "overlap", "mask"]

    def __init__(self, folder: Path | None) -> None:
        super().__init__()
        self.images, self.labels, self.boxes, self.masks = _scenes(folder)
        self.rows = split_rows(torch.arange(len(self.images)) % 6 == 0, 3000)
        self.trunk = mlp(SIDE**2, 128, 128)
        self.heads = nn.ModuleList(nn.Linear(128, size) for size in (10, 4, SIDE**2))

    def _outputs(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        features = self.trunk(self.images[rows])
        logits, box, mask = (head(features) for head in self.heads)
        centre, size = box.sigmoid().chunk(2, 1)
        return logits, torch.cat([centre - size / 2, centre + size / 2], 1), mask

    def terms(self, rows: Tensor) -> dict[str, Tensor]:
        logits, boxes, masks = self._outputs(rows)
        return {
            "class": F.cross_entropy(logits, self.labels[rows]),
            "box": 5 * (boxes - self.boxes[rows]).abs().sum(1).mean(),
            "overlap": 2 * generalized_box_iou_loss(boxes, self.boxes[rows], "mean"),
            "mask": F.binary_cross_entropy_with_logits(masks, self.masks[rows]),
        }

    def errors_on(self, rows: Tensor) -> Errors:
        logits, boxes, masks = self._outputs(rows)
        return {
            "class": error_rate(logits, self.labels[rows]),
            "box": float((boxes - self.boxes[rows]).abs().mean()),
            "mask": float(((masks > 0) != self.masks[rows]).float().mean()),
        }


class Bandit(Everyday):
    """It guesses a digit, and learns only whether that was right. Two of its losses go negative."""

    steps, tasks, regularisers = 1500, ["policy", "value", "entropy"], ("entropy",)

    def __init__(self, folder: Path | None) -> None:
        super().__init__()
        data = digits(folder, "plain", small=True)
        self.inputs, self.labels, self.rows = data.inputs, data.targets["left"].values, data.rows
        self.trunk, self.actor, self.critic = mlp(196, 128), nn.Linear(128, 10), nn.Linear(128, 1)

    def terms(self, rows: Tensor) -> dict[str, Tensor]:
        features = self.trunk(self.inputs[rows])
        policy = torch.distributions.Categorical(logits=self.actor(features))
        guesses, values = policy.sample(), self.critic(features)[:, 0]
        rewards = (guesses == self.labels[rows]).float()
        return {
            "policy": -(policy.log_prob(guesses) * (rewards - values.detach())).mean(),
            "value": 0.5 * F.mse_loss(values, rewards),
            "entropy": -0.05 * policy.entropy().mean(),
        }

    def errors_on(self, rows: Tensor) -> Errors:
        return {"policy": error_rate(self.actor(self.trunk(self.inputs[rows])), self.labels[rows])}


class Experts(Everyday):
    """Two of four experts serve each diamond. The balancing loss is that of Fedus et al. (2022)."""

    steps, tasks, regularisers = 1000, ["price", "cut", "load"], ("load",)

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.inputs, self.targets, self.rows = diamonds(folder, raw=False)
        self.stem, self.router = mlp(self.inputs.shape[1], 32), nn.Linear(32, EXPERTS)
        self.experts = mlp(32, EXPERTS * 32)
        self.heads = nn.ModuleDict({"price": nn.Linear(32, 1), "cut": nn.Linear(32, 5)})

    def _outputs(self, rows: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        states = self.stem(self.inputs[rows])
        chances = self.router(states).softmax(1)
        chosen = chances >= chances.topk(2).values[:, 1:]
        mixed = (self.experts(states).view(-1, EXPERTS, 32) * (chances * chosen)[..., None]).sum(1)
        load = EXPERTS * (chosen.float().mean(0) / 2) @ chances.mean(0)
        return {task: head(mixed) for task, head in self.heads.items()}, load

    def terms(self, rows: Tensor) -> dict[str, Tensor]:
        outputs, load = self._outputs(rows)
        return {t: self.targets[t].loss(y, rows) for t, y in outputs.items()} | {"load": load / 100}

    def errors_on(self, rows: Tensor) -> Errors:
        return {
            task: self.targets[task].error(y, rows) for task, y in self._outputs(rows)[0].items()
        }
