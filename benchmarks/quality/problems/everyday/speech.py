"""Which digit was spoken, and by whom."""

import functools
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ..base import Errors
from .base import Everyday, error_rate, split_rows

NOISE, WIDTH = 1.5, 48
# Errors are averaged over this many draws of the noise, as the recordings are few.
DRAWS = 4


@functools.cache
def _recordings(folder: Path) -> tuple[Tensor, dict[str, Tensor]]:
    data = np.load(folder / "fsdd_logmel.npz")
    frames = (torch.tensor(data["logmel"]).float() + 9) / 5
    return frames, {task: torch.tensor(data[task]) for task in Speech.tasks}


class Speech(Everyday):
    batch, steps, tasks = 32, 800, ["digit", "speaker"]

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.frames, self.labels = _recordings(folder)
        self.rows = split_rows(torch.arange(len(self.frames)) % 5 == 0, 400)
        self.trunk = nn.Sequential()
        for bands in (40, WIDTH, WIDTH):
            self.trunk += nn.Sequential(
                nn.Conv1d(bands, WIDTH, 5, 2, 2), nn.BatchNorm1d(WIDTH), nn.ReLU()
            )
        self.heads = nn.ModuleDict({"digit": nn.Linear(WIDTH, 10), "speaker": nn.Linear(WIDTH, 6)})

    def _logits(self, rows: Tensor, generator: torch.Generator | None) -> dict[str, Tensor]:
        frames = self.frames[rows]
        noisy = frames + NOISE * torch.randn(frames.shape, generator=generator)
        features = self.trunk(noisy).mean(2)
        return {task: head(features) for task, head in self.heads.items()}

    def terms(self, rows: Tensor) -> dict[str, Tensor]:
        logits = self._logits(rows, None)
        return {task: cross_entropy(logits[task], self.labels[task][rows]) for task in self.tasks}

    def errors_on(self, rows: Tensor) -> Errors:
        rows = rows.repeat(DRAWS)
        logits = self._logits(rows, torch.Generator().manual_seed(0))
        return {task: error_rate(logits[task], self.labels[task][rows]) for task in self.tasks}
