"""A force field, and toxicity assays with missing labels."""

import functools
import statistics
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torchmetrics.functional.classification import binary_auroc

from ..base import Errors
from ..tables import count_substrings
from .base import Everyday, mlp, split_rows

LEAST_LABELS = 100


class Ethanol(Everyday):
    """The energy in eV, from the inverse distances. The forces are its gradient."""

    batch, steps, tasks = 32, 2000, ["energy", "forces"]

    def __init__(self, folder: Path) -> None:
        super().__init__()
        data = np.load(folder / "rmd17_ethanol.npz")
        self.rows = split_rows(torch.tensor(data["split"] == "test"), 150)
        self.places, self.forces = torch.tensor(data["pos"]), torch.tensor(data["forces"])
        energies, train = torch.tensor(data["energy"]), self.rows["train"]
        self.energies = (energies - energies[train].mean()).float()
        self.pairs = torch.triu_indices(9, 9, 1)
        self.deviation, self.mean = torch.std_mean(self._closeness(self.places[train]), 0)
        self.net = nn.Sequential(mlp(36, 128, 128, activation=nn.SiLU), nn.Linear(128, 1))

    def _closeness(self, places: Tensor) -> Tensor:
        first, second = (places.index_select(1, atoms) for atoms in self.pairs)
        return (first - second).square().sum(2).rsqrt()

    @torch.enable_grad()
    def _misses(self, rows: Tensor) -> dict[str, Tensor]:
        places = self.places[rows].requires_grad_()
        energies = self.net((self._closeness(places) - self.mean) / self.deviation)[:, 0]
        (slopes,) = torch.autograd.grad(energies.sum(), places, create_graph=True)
        return {"energy": energies - self.energies[rows], "forces": slopes + self.forces[rows]}

    def terms(self, rows: Tensor) -> dict[str, Tensor]:
        return {task: miss.square().mean() for task, miss in self._misses(rows).items()}

    def errors_on(self, rows: Tensor) -> Errors:
        return {task: float(miss.abs().mean()) for task, miss in self._misses(rows).items()}


@functools.cache
def _assays(folder: Path) -> tuple[Tensor, pd.DataFrame, Tensor]:
    table = pd.read_csv(folder / "tox21.csv.gz")
    counts = torch.tensor(count_substrings(table["smiles"], 256).to_numpy()).log1p()
    labels = table.drop(columns=["mol_id", "smiles", "split"])
    enough = ((labels == 0).sum() >= LEAST_LABELS) & ((labels == 1).sum() >= LEAST_LABELS)
    return counts, labels.loc[:, enough], torch.tensor((table["split"] == "test").to_numpy())


class Tox21(Everyday):
    steps = 1000

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.counts, labels, is_test = _assays(folder)
        self.rows, self.tasks = split_rows(is_test, 1200), list(labels)
        self.labels = torch.tensor(labels.to_numpy(), dtype=torch.float32)
        hidden = mlp(256, 128), nn.Dropout(0.3), mlp(128, 128), nn.Dropout(0.3)
        self.net = nn.Sequential(*hidden, nn.Linear(128, len(self.tasks)))

    def terms(self, rows: Tensor) -> dict[str, Tensor]:
        labels, logits = self.labels[rows], self.net(self.counts[rows])
        known = ~labels.isnan()
        each = F.binary_cross_entropy_with_logits(logits, labels.nan_to_num(), reduction="none")
        return dict(zip(self.tasks, (each * known).sum(0) / known.sum(0).clamp(min=1)))

    def errors_on(self, rows: Tensor) -> Errors:
        """1 - AUC."""
        labels, chances = self.labels[rows].nan_to_num(-1).long(), self.net(self.counts[rows])
        columns = zip(chances.sigmoid().T, labels.T)
        areas = [float(binary_auroc(*column, ignore_index=-1)) for column in columns]
        return {"assays": statistics.geometric_mean(1 - area for area in areas)}
