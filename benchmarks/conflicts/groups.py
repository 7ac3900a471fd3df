"""Trains a network for each group of tasks, at one total number of parameters."""

import bisect
import random
import statistics
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torchmetrics.functional.classification import binary_auroc

from torch_mgda import measure_conflicts

from ..quality.problems.base import Folders
from ..quality.problems.everyday.molecules import Tox21
from ..quality.problems.tables import qm9
from ..quality.schedule import rate_factor

WIDTH, STEPS, BATCH, BATCHES = 128, 1500, 128, 32
MEASURED_AT = (0.1, 0.5, 1.0)  # shares of the run; the groups are those of the middle one
RATES = (0.001, 0.003, 0.009)


class Table(NamedTuple):
    inputs: Tensor
    labels: Tensor
    """A column for each task. NaN is a missing label."""
    rows: dict[str, Tensor]
    is_binary: bool = False
    shares_output: bool = False
    """Whether all tasks read one output, with only an offset of their own."""


def _qm9(folders: Folders) -> Table:
    data = qm9(folders.tables, raw=False)
    return Table(data.inputs, torch.cat([t.values for t in data.targets.values()], 1), data.rows)


def _tox21(folders: Folders) -> Table:
    problem = Tox21(folders.field)
    return Table(problem.counts, problem.labels, problem.rows, is_binary=True)


def _planted(folders: Folders) -> Table:
    """Eight raters score the same items. Three schools of them value different things."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(12_000, 16, generator=generator)
    qualities = (inputs @ torch.randn(16, 4, generator=generator) / 4).tanh()
    scores = qualities[:, :1] + qualities[:, [1, 1, 1, 2, 2, 2, 3, 3]]
    labels = scores + 0.3 * torch.randn(scores.shape, generator=generator)
    rows = torch.arange(len(inputs)).split([8000, 2000, 2000])
    return Table(inputs, labels, dict(zip(("train", "validation", "test"), rows)), False, True)


TABLES = {"QM9": _qm9, "Tox21": _tox21, "planted": _planted}


class Network(nn.Module):
    def __init__(self, table: Table, tasks: list[int], width: int) -> None:
        super().__init__()
        self.table = table
        self.tasks = tasks
        sizes = (table.inputs.shape[1], width)
        layers = [part for size in sizes for part in (nn.Linear(size, width), nn.ReLU())]
        self.trunk = nn.Sequential(*layers)
        self.output = nn.Linear(width, 1 if table.shares_output else len(tasks))
        self.offsets = nn.Parameter(torch.zeros(len(tasks)))

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The predictions, and the labels."""
        predictions = self.output(self.trunk(self.table.inputs[rows])) + self.offsets
        return predictions, self.table.labels[rows][:, self.tasks]

    def losses(self, rows: Tensor) -> Tensor:
        predictions, labels = self(rows)
        loss = F.binary_cross_entropy_with_logits if self.table.is_binary else F.mse_loss
        each = loss(predictions, labels.nan_to_num(), reduction="none")
        known = ~labels.isnan()
        return (each * known).sum(0) / known.sum(0).clamp(min=1)

    @torch.no_grad()
    def errors(self, split: str) -> list[float]:
        """1 - AUC, or the mean absolute error."""
        predictions, labels = self(self.table.rows[split])
        if not self.table.is_binary:
            return (predictions - labels).abs().mean(0).tolist()
        columns = zip(predictions.sigmoid().T, labels.nan_to_num(-1).long().T)
        return [1 - float(binary_auroc(*column, ignore_index=-1)) for column in columns]


class Job(NamedTuple):
    table: str
    groups: tuple[tuple[int, ...], ...] | None
    """None for one network, whose conflicts are also measured."""
    rate: float
    seed: int


def _width(table: Table, groups: int) -> int:
    """At which this many trunks have as many weights as one of the full width."""

    def weights(width: int) -> int:
        return width * (table.inputs.shape[1] + width + 2)

    return bisect.bisect(range(1, WIDTH + 1), weights(WIDTH) / groups, key=weights)


def train(folders: Folders, job: Job) -> dict[str, Any]:
    """The tasks' geometric mean error by split. Each network ends at its best validation error."""
    table = TABLES[job.table](folders)
    torch.manual_seed(job.seed)
    groups = job.groups or [range(table.labels.shape[1])]
    found: dict[str, Any] = {"validation": [], "test": [], "suggested": []}
    for group in groups:
        network = Network(table, list(group), _width(table, len(groups)))
        adam = torch.optim.Adam(network.parameters(), fused=True)
        rows = table.rows["train"]
        checks = []
        for step in range(1, STEPS + 1):
            adam.param_groups[0]["lr"] = job.rate * rate_factor(step - 1, STEPS)
            adam.zero_grad()
            network.losses(rows[torch.randint(len(rows), (BATCH,))]).sum().backward()
            adam.step()
            if step % (STEPS // 10) == 0:
                checks.append({split: network.errors(split) for split in ("validation", "test")})
            if job.groups is None and step / STEPS in MEASURED_AT:
                batches = rows[torch.randperm(len(rows))].split(BATCH)[:BATCHES]
                suggested = measure_conflicts(network, network.losses, batches).groups
                found["suggested"].append([list(map(int, names)) for names in suggested])
        best = min(checks, key=lambda check: statistics.geometric_mean(check["validation"]))
        for split, errors in best.items():
            found[split] += errors
    return found | {split: statistics.geometric_mean(found[split]) for split in checks[0]}


def shuffled(groups: list[list[int]], seed: int) -> list[list[int]]:
    """Random groups of the same sizes."""
    tasks = [task for group in groups for task in group]
    random.Random(seed).shuffle(tasks)
    return [sorted(tasks.pop() for _ in group) for group in groups]
