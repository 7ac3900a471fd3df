"""Two overlapping digits or garments, and what can be predicted from them."""

import functools
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from multimnist_data import Pairs, load, make_pairs

from .supervised import Data, Target

VALIDATION = 5000
FASHION_SCALES = [10 ** (4 * (7 * task % 20) / 19 - 2) for task in range(20)]


@functools.cache
def _pairs(source: str, folder: Path | None) -> tuple[Pairs, dict[str, Tensor]]:
    images, test = load(source, folder)
    held_out = (slice(-VALIDATION), slice(-VALIDATION, None))
    splits = [*(images._make(part[rows] for part in images) for rows in held_out), test]
    pairs = [make_pairs(split, len(split.labels), seed=0) for split in splits]
    joined = Pairs(*map(torch.cat, zip(*pairs)))
    rows = torch.arange(len(joined.left)).split([len(split.labels) for split in splits])
    return joined, dict(zip(("train", "validation", "test"), rows))


def _standardised(images: Tensor) -> Tensor:
    return (images - 0.13) / 0.31


@functools.lru_cache(2)
def digits(folder: Path | None, variant: str, small: bool) -> Data:
    """`small` gives 14 x 14 pixels as a flat vector, for the MLP."""
    pairs, rows = _pairs("mnist", folder)
    images = F.avg_pool2d(pairs.images, 2) if small else pairs.images
    targets = {
        "left": Target(pairs.left, "class", loss_scale=1000 if variant == "loud" else 1),
        "right": Target(pairs.right, "class"),
    }
    if variant == "easy":
        seen = images[:, :, :7] if small else images
        targets["brightness"] = Target(seen.mean((2, 3)), "number")
    if variant == "pixels":
        targets["pixels"] = Target(255 * images.flatten(1), "number")
    return Data(_standardised(images.flatten(1) if small else images), targets, rows)


@functools.cache
def fashion(folder: Path | None) -> Data:
    """Is the left (or right) garment of class k? The losses' scales run from 0.01 to 100."""
    pairs, rows = _pairs("fashion", folder)
    answers = torch.cat([F.one_hot(pairs.left, 10), F.one_hot(pairs.right, 10)], 1).float()
    names = [f"{side} {k}" for side in ("left", "right") for k in range(10)]
    columns = zip(names, answers.split(1, 1), FASHION_SCALES)
    targets = {name: Target(column, "binary", scale) for name, column, scale in columns}
    return Data(_standardised(pairs.images), targets, rows)
