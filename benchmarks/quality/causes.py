"""Looks inside the reconstruction scenario's training, to show why MGDA falls behind there."""

import itertools

import torch
from torch import Tensor

from torch_mgda import Report, gram

from ..tables import print_table
from .scenarios import Folders, Scenario, splits
from .training import Job, train

EARLY = 100


def observe(folders: Folders, job: Job) -> list[float]:
    rows = []

    def watch(model: Scenario, losses: list[Tensor], features: Tensor, report: Report) -> None:
        trunk = list(model.trunk.parameters())
        true = gram([torch.autograd.grad(loss, trunk, retain_graph=True) for loss in losses])
        lengths = report.weights * true.diagonal().sqrt()
        raises_a_loss = (true @ report.weights < 0).any()
        rms = features.detach().square().mean().sqrt()
        rows.append([float(x) for x in (rms, lengths[-1] / lengths.sum(), raises_a_loss)])

    train(folders, job, watch)
    table = torch.tensor(rows)
    return [float(table[-1, 0]), *table[:EARLY, 1:].mean(0).tolist()]


def print_causes(folders: Folders) -> None:
    cases = itertools.product(
        ("reconstruction", "reconstruction, scaled decoder"), ("defaults", "features")
    )
    print_table(
        "## Inside the reconstruction\n\nAdam, seed 0. The last two columns are about the trunk's "
        f"update in the first {EARLY} steps.",
        [
            "scenario",
            "setting",
            "final rms of the features",
            "reconstruction's part",
            "steps that raise a loss",
        ],
        (
            [name, setting, *observe(folders, Job(name, "Adam", setting, 0))]
            for name, setting in cases
        ),
    )
    seen, unseen = (splits("mnist", folders)[split].images for split in ("train", "test"))
    pixel = 255 * (unseen - seen.mean(0)).square().mean().sqrt()
    ink = (unseen.mean((2, 3)) - seen.mean()).square().mean().sqrt()
    print(f"\nAlways guessing the training mean gives a pixel error of {pixel:.1f},")
    print(f"and an ink error of {ink:.4f}.")
