"""LeNet with one head a task, as in Sener and Koltun (2018), and the choice of a rule."""

import argparse

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from multimnist_data import Pairs
from torch_mgda import MGDAOptimizer

FEATURES = 50
METHODS = ("min_norm", "mgda2", "mgda3")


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

    def losses(self, batch: Pairs) -> dict[str, Tensor]:
        images, left, right = batch
        a, b = self(images)
        return {"left": cross_entropy(a, left), "right": cross_entropy(b, right)}


def add_rule_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rule",
        choices=["mgda", "balanced", "auto"],
        help="mgda is the papers' algorithm, and is the default if --method is given",
    )
    parser.add_argument("--method", choices=METHODS, type=_method, help="for --rule mgda")


def _method(text: str) -> str:
    """It may also be spelt as in the papers: min-norm, MGDA-II or MGDA-III."""
    return text.lower().replace("-iii", "3").replace("-ii", "2").replace("-", "_")


def chosen(args: argparse.Namespace) -> str:
    """The rule's name or, for the papers' algorithm, the method's."""
    if args.method and args.rule not in (None, "mgda"):
        raise SystemExit(f"--method is for --rule mgda, and not for --rule {args.rule}.")
    return args.method or ("min_norm" if args.rule == "mgda" else args.rule or "balanced")


def wrap(optimizer: torch.optim.Optimizer, name: str) -> MGDAOptimizer:
    if name in METHODS:
        return MGDAOptimizer(optimizer, method=name)
    return MGDAOptimizer(optimizer, rule=name)


@torch.no_grad()
def accuracies(model: nn.Module, pairs: Pairs) -> tuple[float, float]:
    """Of the left and the right head, in percent."""
    outputs = [model(images)[:2] for images in pairs.images.split(500)]
    left, right = (
        100 * (torch.cat(logits).argmax(1) == labels).float().mean().item()
        for logits, labels in zip(zip(*outputs), (pairs.left, pairs.right))
    )
    return left, right
