"""Finds a copy of CelebA (Liu et al., 2015), and serves its images at 64 x 64."""

import os
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import Dataset

from celeba_tables import read_attributes, read_partition
from torch_mgda.support.extras import needs_extra

with needs_extra("examples"):
    from PIL import Image
    from torchvision import datasets
    from torchvision.transforms import functional as F

PARTS = ("list_attr_celeba", "list_eval_partition", "img_align_celeba")
SPLITS = ("training", "validation", "test")


def _find(root: Path) -> dict[str, Path]:
    found = {}
    for folder, folders, files in os.walk(root, followlinks=True):
        folders[:] = sorted(name for name in folders if name != "__MACOSX")
        if Path(folder).name.lower() == PARTS[2] and len(files) > len(folders):
            found[PARTS[2]] = Path(folder)
            continue
        for name in sorted(files):
            stem, _, suffix = name.lower().partition(".")
            if stem in PARTS[:2] and suffix in ("txt", "csv"):
                found[stem] = Path(folder, name)
    return found


def locate(root: Path) -> dict[str, Path]:
    """The two tables and the images' folder, anywhere below `root`; downloaded if need be."""
    if len(found := _find(root)) == len(PARTS):
        return found
    try:
        datasets.CelebA(str(root), download=True)
        cause = "it left files out"
    except Exception as error:  # its Google Drive quota is often used up, and fails in many ways
        cause = str(error)[:200]
    if len(found := _find(root)) == len(PARTS):
        return found
    raise FileNotFoundError(
        f"{root} lacks {', '.join(part for part in PARTS if part not in found)}, and torchvision's "
        f"download failed ({cause}). Fetch img_align_celeba.zip, list_attr_celeba.txt and "
        "list_eval_partition.txt from https://mmlab.ie.cuhk.edu.hk/projects/CelebA.html (the CSV "
        f"versions do too), put them in {root}, and unzip the images there."
    )


class Faces(Dataset):
    def __init__(self, paths: list[Path], labels: Tensor) -> None:
        self.paths, self.labels = paths, labels

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        try:
            with Image.open(self.paths[index]) as image:
                pixels = F.to_tensor(image.convert("RGB").resize((64, 64)))
        except OSError as error:
            raise OSError(f"{self.paths[index]} is broken ({error}). Unzip it again.") from None
        return 2 * pixels - 1, self.labels[index]


def load(root: Path, wanted: list[str] | None = None) -> tuple[list[str], list[Faces]]:
    """The attributes' names, and the training, validation and test sets.

    They have whichever of the listed images the folder has.
    """
    attributes_file, partition_file, folder = map(locate(root).get, PARTS)
    (names, flags), partition = read_attributes(attributes_file), read_partition(partition_file)
    wanted = list(dict.fromkeys(name.lower() for name in wanted or names))
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(f"There are no attributes {unknown}. Choose from {names}.")
    files = {path.name.lower(): path for path in folder.iterdir()}
    present = sorted(image for image in flags if image in files)
    if len(present) < len(SPLITS):
        raise FileNotFoundError(
            f"{folder} has only {len(present)} of the images that {attributes_file} lists."
        )
    if missing := [image for image in present if image not in partition]:
        raise ValueError(f"{partition_file} lacks {missing[0]} ({len(missing)} images in all).")
    splits = [[image for image in present if partition[image] == n] for n in range(len(SPLITS))]
    print(f"Found {len(present):,} of the {len(flags):,} listed images.")
    if not all(splits):  # the first 162,770 are all for training
        print("They do not cover the official split, so the last two tenths are held out.")
        tenth = max(len(present) // 10, 1)
        splits = [present[: -2 * tenth], present[-2 * tenth : -tenth], present[-tenth:]]
    print(", ".join(f"{len(images):,} for {name}" for name, images in zip(SPLITS, splits)))
    sets = []
    for images in splits:
        labels = torch.tensor([flags[image] for image in images])[
            :, [names.index(n) for n in wanted]
        ]
        sets.append(Faces([files[image] for image in images], labels.float()))
    return wanted, sets
