"""Fine-tunes a sentence encoder to tell intents, under a limit on how far its embeddings drift.

The drift is one minus the cosine between a sentence's new embedding and its old one, so a search
index that was built with the old ones stays useful. One run under `limits` is set beside a sweep of
fixed weights. The data is a table with the columns split, words and intent, such as Snips.
"""

import argparse
import copy
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cosine_similarity, cross_entropy
from transformers import AutoModel, AutoTokenizer

from text_tables import read_examples
from torch_mgda import MGDAOptimizer

BATCH, MOST_SENTENCES = 16, 2000


class Sentences(NamedTuple):
    pieces: Tensor
    mask: Tensor
    intents: Tensor
    old_embeddings: Tensor

    def take(self, rows: Tensor) -> "Sentences":
        pieces, mask, *rest = (column[rows] for column in self)
        longest = int(mask.sum(1).max())
        return Sentences(pieces[:, :longest], mask[:, :longest], *rest)


def embed(encoder: nn.Module, pieces: Tensor, mask: Tensor) -> Tensor:
    states = encoder(pieces, mask).last_hidden_state
    return (states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)


class Classifier(nn.Module):
    def __init__(self, encoder: Any, intents: int) -> None:
        super().__init__()
        self.encoder, self.head = (
            copy.deepcopy(encoder),
            nn.Linear(encoder.config.hidden_size, intents),
        )

    def forward(self, batch: Sentences) -> tuple[dict[str, Tensor], Tensor]:
        embeddings = embed(self.encoder, batch.pieces, batch.mask)
        logits, drift = (
            self.head(embeddings),
            1 - cosine_similarity(embeddings, batch.old_embeddings),
        )
        return {"intent": cross_entropy(logits, batch.intents), "drift": drift.mean()}, logits


def train(
    model: Classifier, data: Sentences, args: argparse.Namespace, weight: float | None
) -> float:
    """With this weight on the drift or, with None, under the limit. Returns the final drift."""
    optimizer = torch.optim.Adam(model.parameters(), args.rate, fused=True)
    if weight is None:
        optimizer = MGDAOptimizer.balanced(optimizer, limits={"drift": args.limit})
    schedule, drifts = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, args.steps), []
    for rows in torch.randint(len(data.intents), (args.steps, BATCH)):
        losses, _ = model(data.take(rows))
        optimizer.zero_grad()
        if weight is None:
            optimizer.combine(losses).backward()
        else:
            (losses["intent"] + weight * losses["drift"]).backward()
        optimizer.step()
        schedule.step()
        drifts.append(losses["drift"].detach())
    return float(torch.stack(drifts[-30:]).mean())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--encoder", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--limit", type=float, default=0.1)
    parser.add_argument("--weights", type=float, nargs="*", default=[0, 1, 3, 10])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--rate", type=float, default=1e-4)
    args = parser.parse_args(arguments)

    table = read_examples(args.table, ["words", "intent"])
    table["intent"] = table["intent"].factorize()[0]
    tokenizer, encoder = (
        AutoTokenizer.from_pretrained(args.encoder),
        AutoModel.from_pretrained(args.encoder),
    )

    @torch.no_grad()
    def sentences(split: str) -> Sentences:
        rows = table[table["split"] == split][:MOST_SENTENCES]
        found = tokenizer(rows["words"].tolist(), padding=True, return_tensors="pt")
        pieces, mask = found["input_ids"], found["attention_mask"]
        old = [embed(encoder, *part) for part in zip(pieces.split(100), mask.split(100))]
        return Sentences(pieces, mask, torch.tensor(rows["intent"].tolist()), torch.cat(old))

    data, test = sentences("train"), sentences("test")
    for weight in [*args.weights, None]:
        torch.manual_seed(0)
        model = Classifier(encoder, table["intent"].nunique())  # without dropout, so it starts at 0
        drift = train(model, data, args, weight)
        with torch.no_grad():
            losses, logits = model(test)
        accuracy = (logits.argmax(1) == test.intents).float().mean()
        print(
            f"{f'limit {args.limit:g}' if weight is None else f'weight {weight:g}':<12}"
            f"drift {drift:.3f} in training, {losses['drift']:.3f} in the test; loss "
            f"{losses['intent']:.3f}, accuracy {accuracy:.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
