"""LeNet with one head a task, as in Sener and Koltun (2018)."""

import torch
from torch import Tensor, nn

from multimnist_data import Pairs

FEATURES = 50


def lenet_trunk() -> nn.Module:
    layers = nn.Sequential(
        *(nn.Conv2d(1, 10, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(10, 20, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(320, FEATURES), nn.ReLU()),
    )
    return layers.to(memory_format=torch.channels_last)  # pooling is much faster that way


class TwoDigitNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.trunk = lenet_trunk()
        self.left, self.right = (
            nn.Sequential(nn.Linear(FEATURES, 50), nn.ReLU(), nn.Linear(50, 10)) for _ in range(2)
        )

    def features(self, images: Tensor) -> Tensor:
        return self.trunk((images - 0.13) / 0.31)  # MNIST's mean and standard deviation

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        features = self.features(images)
        return self.left(features), self.right(features)


@torch.no_grad()
def accuracies(model: nn.Module, pairs: Pairs) -> tuple[float, float]:
    """Of the left and the right head, in percent."""
    outputs = [model(images)[:2] for images in pairs.images.split(500)]
    left, right = (
        100 * (torch.cat(logits).argmax(1) == labels).float().mean().item()
        for logits, labels in zip(zip(*outputs), (pairs.left, pairs.right))
    )
    return left, right
