"""Labels of sentences and of their words, from the frozen word states of a pretrained encoder."""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ..base import Errors
from .base import Everyday, Rows, error_rate, split_rows

ENCODER, LAYER, WIDTH = "sentence-transformers/all-MiniLM-L6-v2", 3, 96
CACHE = Path("runs/word_states")
IGNORED = -100


class Sentences(NamedTuple):
    states: Tensor
    """Sentences by words by `WIDTH`."""
    present: Tensor
    """Which places hold a word."""
    labels: dict[str, Tensor]
    rows: Rows


@functools.cache
def snips(folder: Path) -> Sentences:
    return _read(folder / "snips.csv.gz", 14, ["intent"], ["slots"])


@functools.cache
def hwu64(folder: Path) -> Sentences:
    return _read(folder / "hwu64.csv.gz", 12, ["intent", "scenario"], ["slots"])


@functools.cache
def treebank(folder: Path) -> Sentences:
    return _read(folder / "ud_ewt.csv.gz", 16, ["genre"], ["upos", "deprel"])


def _read(path: Path, longest: int, of_sentence: list[str], of_words: list[str]) -> Sentences:
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    table = table[table["words"].str.split().str.len().between(1, longest)]
    words = table["words"].str.split()
    # The sets' own development rows join the test rows, as those are few.
    rows = split_rows(torch.tensor((table["split"] != "train").to_numpy()), 1000, 9000)
    present = torch.arange(longest) < torch.tensor(words.str.len().to_numpy())[:, None]
    labels = {name: torch.tensor(pd.factorize(table[name])[0]) for name in of_sentence}
    for name in of_words:
        tags = torch.tensor(pd.factorize(table[name].str.split().explode())[0])
        labels[name] = torch.full(present.shape, IGNORED).masked_scatter(present, tags)

    cached = CACHE / f"{path.name}.pt"
    if not cached.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with torch.random.fork_rng():
            states = _word_states(words.tolist(), longest)
        states = _principal(states, states[rows["train"]][present[rows["train"]]])
        torch.save(states, unfinished := cached.with_suffix(f".{os.getpid()}"))
        unfinished.rename(cached)
    return Sentences(torch.load(cached), present, labels, rows)


@torch.no_grad()
def _word_states(sentences: list[list[str]], longest: int) -> Tensor:
    """Each word has the state of its first piece."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(ENCODER)
    encoder = AutoModel.from_pretrained(ENCODER, num_hidden_layers=LAYER)
    states = torch.zeros(len(sentences), longest, encoder.config.hidden_size)
    by_length = sorted(range(len(sentences)), key=lambda row: len(" ".join(sentences[row])))
    for rows in torch.tensor(by_length).split(128):
        batch = [sentences[row] for row in rows]
        pieces = tokenizer(batch, is_split_into_words=True, padding=True, return_tensors="pt")
        for number, found in enumerate(encoder(**pieces).last_hidden_state):
            places = reversed(list(enumerate(pieces.word_ids(number))))
            first = {word: place for place, word in places if word is not None}
            states[rows[number], list(first)] = found[list(first.values())]
    return states


def _principal(states: Tensor, sample: Tensor) -> Tensor:
    variances, axes = torch.linalg.eigh(sample.T.cov())
    return (states - sample.mean(0)) @ axes[:, -WIDTH:] / variances[-WIDTH:].mean().sqrt()


class Tagger(Everyday):
    batch = 32

    def __init__(self, data: Sentences, steps: int) -> None:
        super().__init__()
        self.data, self.rows, self.steps, self.tasks = data, data.rows, steps, list(data.labels)
        self.places = nn.Parameter(0.1 * torch.randn(data.states.shape[1:]))
        self.layer = nn.TransformerEncoderLayer(WIDTH, 4, 2 * WIDTH, 0.0, batch_first=True)
        sizes = {task: int(labels.max()) + 1 for task, labels in data.labels.items()}
        self.heads = nn.ModuleDict({task: nn.Linear(WIDTH, n) for task, n in sizes.items()})

    def _logits(self, rows: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        """With their labels."""
        present = self.data.present[rows]
        words = self.layer(self.data.states[rows] + self.places, src_key_padding_mask=~present)
        sentences = (words * present[..., None]).sum(1) / present.sum(1, keepdim=True)
        return {
            task: (self.heads[task](words[present]), labels[rows][present])
            if labels.ndim == 2
            else (self.heads[task](sentences), labels[rows])
            for task, labels in self.data.labels.items()
        }

    def terms(self, rows: Tensor) -> dict[str, Tensor]:
        return {task: cross_entropy(*pair) for task, pair in self._logits(rows).items()}

    def errors_on(self, rows: Tensor) -> Errors:
        return {task: error_rate(*pair) for task, pair in self._logits(rows).items()}
