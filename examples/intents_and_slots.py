"""Fine-tunes a pretrained encoder to tell a sentence's intent and tag its words, together.

The data is a CSV table with the columns split, words, intent and slots, such as Snips (Coucke et
al., 2018). Words and their tags are separated by spaces.
"""

import argparse
import functools
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from transformers import (
    AutoModel,
    AutoTokenizer,
    DataCollatorForTokenClassification,
    EvalPrediction,
    Trainer,
    TrainingArguments,
    set_seed,
)

from text_tables import read_examples, refuse_lines
from torch_mgda.transformers import MGDATrainer

IGNORED = -100


class IntentsAndSlots(nn.Module):
    def __init__(self, encoder: str, intents: int, slots: int) -> None:
        super().__init__()
        self.encoder = AutoModel.from_pretrained(encoder)
        width = self.encoder.config.hidden_size
        self.intent, self.slots = nn.Linear(width, intents), nn.Linear(width, slots)

    def forward(
        self, input_ids: Tensor, attention_mask: Tensor, labels: Tensor, intent_labels: Tensor
    ) -> dict[str, Any]:
        states = self.encoder(input_ids, attention_mask).last_hidden_state
        intent, slots = self.intent(states[:, 0]), self.slots(states)
        losses = {
            "intent": cross_entropy(intent, intent_labels),
            "slots": cross_entropy(slots.flatten(0, 1), labels.flatten()),
        }
        # MGDATrainer takes "losses", and the plain Trainer "loss".
        predictions = {"slots": slots.argmax(-1), "intent": intent.argmax(-1)}
        return {"loss": sum(losses.values()), "losses": losses, **predictions}


def read_table(path: Path) -> pd.DataFrame:
    table = read_examples(path, ["words", "intent", "slots"])
    words, slots = table["words"].map(str.split), table["slots"].map(str.split)
    refuse_lines(path, words.map(len) != slots.map(len), "there must be one slot tag for each word")
    refuse_lines(path, ~slots.map(_are_tags), "a slot tag must be O, or begin with B- or I-")
    for names in (table["intent"], slots.explode()):
        first = names.groupby(names.map(str.lower).to_numpy()).transform("first")
        refuse_lines(path, names != first, "a label differs only in case from an earlier one")
    return table.assign(words=words, slots=slots)


def _are_tags(tags: list[str]) -> bool:
    return all(tag == "O" or tag.startswith(("B-", "I-")) for tag in tags)


def encode(row: Any, tokenizer: Any, intents: list[str], tags: list[str]) -> dict[str, Any]:
    """A word's tag goes to its first piece."""
    pieces = tokenizer(row.words, is_split_into_words=True)
    words = pieces.word_ids()
    labels = [
        IGNORED if word in (None, before) else tags.index(row.slots[word])
        for word, before in zip(words, [None, *words])
    ]
    kept = {name: pieces[name] for name in ("input_ids", "attention_mask")}
    return kept | {"labels": labels, "intent_labels": intents.index(row.intent)}


def spans(tags: list[str]) -> set[tuple[str, int, int]]:
    """Each slot's name, first word and last word, from B-, I- and O tags."""
    found: list[tuple[str, int, int]] = []
    for place, tag in enumerate(tags):
        if tag.startswith("I-") and found and found[-1][::2] == (tag[2:], place - 1):
            found[-1] = (*found[-1][:2], place)
        elif tag != "O":
            found.append((tag[2:], place, place))
    return set(found)


def scores(result: EvalPrediction, tags: list[str]) -> dict[str, float]:
    (slots, intents), (true_slots, true_intents) = result.predictions, result.label_ids
    right = total = 0
    for guess, truth in zip(slots, true_slots):
        guessed, true = (spans([tags[n] for n in row[truth != IGNORED]]) for row in (guess, truth))
        right, total = right + len(guessed & true), total + len(guessed) + len(true)
    return {"accuracy": 100 * (intents == true_intents).mean(), "f1": 200 * right / max(total, 1)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--encoder", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--epochs", type=float, default=1)
    parser.add_argument("--rate", type=float, default=2e-4)
    rules = ["balanced", "auto"]
    parser.add_argument("--rules", nargs="+", choices=rules, default=rules)
    args = parser.parse_args(arguments)

    table, tokenizer = read_table(args.table), AutoTokenizer.from_pretrained(args.encoder)
    intents, tags = sorted(set(table["intent"])), sorted(set(table["slots"].explode()))
    train, test = (
        [
            encode(row, tokenizer, intents, tags)
            for row in table[table["split"] == split].itertuples()
        ]
        for split in ("train", "test")
    )
    trainers = {rule: functools.partial(MGDATrainer, rule=rule) for rule in args.rules}
    for name, kind in ({"plain sum": Trainer} | trainers).items():
        set_seed(0)
        with tempfile.TemporaryDirectory() as folder:
            settings = TrainingArguments(
                folder,
                num_train_epochs=args.epochs,
                learning_rate=args.rate,
                warmup_steps=0.1,
                per_device_train_batch_size=32,
                train_sampling_strategy="group_by_length",
                save_strategy="no",
                dataloader_pin_memory=torch.cuda.is_available(),
                report_to=[],
            )
            trainer = kind(
                IntentsAndSlots(args.encoder, len(intents), len(tags)),
                settings,
                DataCollatorForTokenClassification(tokenizer),
                train,
                compute_metrics=lambda result: scores(result, tags),
            )
            seconds = trainer.train().metrics["train_runtime"]
            found = trainer.evaluate(test, ignore_keys=["losses"])
        print(
            f"{name}: intent accuracy {found['eval_accuracy']:.1f}, "
            f"slot F1 {found['eval_f1']:.1f}, {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
