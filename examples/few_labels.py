"""Fine-tunes a sentence encoder's last layer on a few labels and three extra losses.

One run with `validation=` is set beside a guess at the coefficients, and a small sweep around it.
The data is a table with the columns split, words and intent, such as HWU64 (Liu et al., 2019).
"""

import argparse
import copy
import time
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import cosine_similarity, cross_entropy, normalize, one_hot
from tqdm import trange
from transformers import AutoModel, AutoTokenizer

from text_tables import read_examples
from torch_mgda import MGDAOptimizer

BATCH, LONGEST, MOST_SENTENCES = 16, 16, 3000
LABELLED, HELD_OUT = 3, 5  # sentences of each intent
HELPERS = ("drift", "entropy", "neighbours")


class Sentences(NamedTuple):
    states: Tensor
    """What the frozen layers hand to the last one."""
    mask: Tensor
    old_embeddings: Tensor
    intents: Tensor

    def take(self, rows: Tensor) -> "Sentences":
        return Sentences(*(column[rows] for column in self))

    def sample(self, count: int = BATCH) -> "Sentences":
        return self.take(torch.randint(len(self.intents), (count,)))


def pooled(states: Tensor, mask: Tensor) -> Tensor:
    return normalize((states * mask[..., None]).sum(1))


class Classifier(nn.Module):
    def __init__(self, layer: nn.Module, labelled: Sentences) -> None:
        super().__init__()
        self.layer, self.labelled = copy.deepcopy(layer).eval(), labelled
        self.centers = normalize(one_hot(labelled.intents).T.float() @ labelled.old_embeddings)
        self.head = nn.Linear(*self.centers.shape[::-1])

    def forward(self, batch: Sentences) -> tuple[Tensor, Tensor]:
        """The embeddings and the logits."""
        hidden = -1e9 * (1 - batch.mask[:, None, None].float())
        embeddings = pooled(self.layer(batch.states, hidden), batch.mask)
        return embeddings, 10 * self.head(embeddings)

    def loss(self, batch: Sentences) -> Tensor:
        return cross_entropy(self(batch)[1], batch.intents)

    def losses(self, others: Sentences) -> dict[str, Tensor]:
        """The labels of `others` are not read."""
        embeddings, logits = self(others)
        nearest = (others.old_embeddings @ self.centers.T).argmax(1)
        return {
            "labels": self.loss(self.labelled.sample()),
            "drift": 1 - cosine_similarity(embeddings, others.old_embeddings).mean(),
            "entropy": -(logits.softmax(1) * logits.log_softmax(1)).sum(1).mean(),
            "neighbours": cross_entropy(logits, nearest),
        }

    @torch.no_grad()
    def accuracy(self, sentences: Sentences) -> float:
        return float((self(sentences)[1].argmax(1) == sentences.intents).float().mean())


def train(
    model: Classifier, data: dict[str, Sentences], args: argparse.Namespace, factors: list[float]
) -> list[dict[str, float]]:
    """With these factors on the guess or, without any, steered. Returns each step's weights."""
    groups = [
        {"params": model.layer.parameters()},
        {"params": model.head.parameters(), "lr": 0.003},
    ]
    optimizer, weights = torch.optim.Adam(groups, args.rate, fused=True), []
    if not factors:
        optimizer = MGDAOptimizer.balanced(optimizer, primary="labels", validation="held out")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, args.steps)
    for _ in trange(args.steps, leave=False, disable=None):
        losses = model.losses(data["train"].sample())
        losses |= {name: guess * losses[name] for name, guess in zip(HELPERS, args.guess)}
        optimizer.zero_grad()
        if factors:
            sum(factor * loss for factor, loss in zip([1, *factors], losses.values())).backward()
        else:
            if optimizer.wants_validation:
                losses["held out"] = model.loss(data["held out"].sample(4 * BATCH))
            optimizer.combine(losses).backward()
        optimizer.step()
        schedule.step()
        weights += [] if factors else [optimizer.weights]
    if not factors:
        print(optimizer.summary())
    return weights


@torch.no_grad()
def load(path: Path, name: str) -> tuple[nn.Module, dict[str, Sentences]]:
    """The encoder's last layer, and the sentences by split."""
    table = read_examples(path, ["words", "intent"]).sample(frac=1, random_state=0)
    table["intent"] = table["intent"].factorize()[0]
    tokenizer, encoder = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)
    training = table[table["split"] == "train"]
    place = training.groupby("intent").cumcount()
    splits = {"labelled": training[place < LABELLED], "test": table[table["split"] == "test"]}
    splits["held out"] = training[(place >= LABELLED) & (place < LABELLED + HELD_OUT)]
    splits["train"], data = training[place >= LABELLED + HELD_OUT], {}
    for split, rows in splits.items():
        words, intents = (rows[column][:MOST_SENTENCES].tolist() for column in ("words", "intent"))
        found = tokenizer(
            words, padding=True, truncation=True, max_length=LONGEST, return_tensors="pt"
        )
        *_, states, last = encoder(**found, output_hidden_states=True).hidden_states
        mask = found["attention_mask"]
        data[split] = Sentences(states, mask, pooled(last, mask), torch.tensor(intents))
    return encoder.encoder.layer[-1], data


def plot(weights: list[dict[str, float]]) -> Figure:
    axes = Figure(figsize=(6, 3), layout="constrained").subplots()
    for name in HELPERS:
        axes.semilogy([step[name] / step["labels"] for step in weights], label=name)
    axes.set(xlabel="step", ylabel="factor on the guess")
    axes.legend()
    return axes.figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--encoder", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--rate", type=float, default=3e-4)
    parser.add_argument("--guess", type=float, nargs=3, default=[1, 1, 1], metavar=HELPERS)
    parser.add_argument("--sweep", type=int, default=4, help="the number of further runs")
    parser.add_argument("--plot", type=Path, default=Path("few_labels.png"))
    args = parser.parse_args(arguments)
    layer, data = load(args.table, args.encoder)
    powers = (
        4 * torch.rand(args.sweep, len(HELPERS), generator=torch.Generator().manual_seed(0)) - 2
    )
    runs = {"guess": [1.0] * len(HELPERS), "validation": []}
    runs |= {" ".join(f"{f:.2g}" for f in row): row for row in (10**powers).tolist()}
    for name, factors in runs.items():
        torch.manual_seed(0)
        model, start = Classifier(layer, data["labelled"]), time.perf_counter()
        weights = train(model, data, args, factors)
        seconds = time.perf_counter() - start
        if weights:
            plot(weights).savefig(args.plot, dpi=90)
        test, held_out = (model.accuracy(data[split]) for split in ("test", "held out"))
        print(f"{name:<20}test accuracy {test:.1%}, held out {held_out:.1%}, {seconds:.0f} s")


if __name__ == "__main__":
    main()
