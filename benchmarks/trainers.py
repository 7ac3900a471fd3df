"""TRL and sentence-transformers on Snips, with and without `MGDAMixin`.

The trainer's own rate is tuned first, on validation data, and the mixin takes the same rate.
"""

import argparse
import random
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from datasets import Dataset, disable_progress_bars
from sentence_transformers import (
    SentenceTransformer,
    SentenceTransformerTrainer,
    SentenceTransformerTrainingArguments,
)
from sentence_transformers.sentence_transformer import losses
from transformers import AutoModelForCausalLM, AutoTokenizer, MixtralConfig, MixtralForCausalLM
from trl import DPOConfig, DPOTrainer, SFTConfig, SFTTrainer

from intents_and_slots import read_table
from torch_mgda.transformers import MGDAMixin

from .tables import print_table

LANGUAGE_MODEL, ENCODER = "distilbert/distilgpt2", "sentence-transformers/all-MiniLM-L6-v2"
EVALUATED = 200

Rows = list[tuple[str, str]]
"""Sentences, and their intents."""
Scores = dict[str, float]
"""Lower is better, and the first chooses the rate."""


class Trial(NamedTuple):
    train: Rows
    held_out: Rows
    rate: float
    mixed_in: bool

    def arguments(self, kind: type, folder: str, steps: int, **options: Any) -> Any:
        quiet = {"report_to": [], "save_strategy": "no", "logging_strategy": "no"}
        options |= quiet | {"max_steps": steps, "learning_rate": self.rate, "disable_tqdm": True}
        return kind(folder, use_cpu=True, bf16=False, **options)

    def trainer(self, base: type, names: Callable[[dict[str, Any]], list[str]]) -> type:
        methods = {"name_terms": lambda _, inputs: names(inputs)}
        return type("Balanced", (MGDAMixin, base), methods) if self.mixed_in else base


def _seconds(trainer: Any) -> float:
    trainer.callback_handler.callbacks[1:] = []  # those that print
    return trainer.train().metrics["train_runtime"]


def _another(intent: str, rows: Rows, draw: random.Random) -> str:
    return next(other for _, other in iter(lambda: draw.choice(rows), None) if other != intent)


def preferences(trial: Trial, folder: str) -> tuple[Scores, float]:
    """DistilGPT-2 learns to prefer a sentence's intent to another one."""

    def pairs(rows: Rows) -> Dataset:
        draw = random.Random(0)
        return Dataset.from_list(
            [
                {"prompt": f"{s}:", "chosen": f" {i}", "rejected": f" {_another(i, rows, draw)}"}
                for s, i in rows
            ]
        )

    types = ["sigmoid", "bco_pair", "sft"]
    model, reference = (AutoModelForCausalLM.from_pretrained(LANGUAGE_MODEL) for _ in range(2))
    trainer = trial.trainer(DPOTrainer, lambda _: types)(
        model,
        reference,
        trial.arguments(DPOConfig, folder, 60, loss_type=types, per_device_train_batch_size=4),
        train_dataset=pairs(trial.train),
        eval_dataset=pairs(trial.held_out),
        processing_class=AutoTokenizer.from_pretrained(LANGUAGE_MODEL),
    )
    seconds, found = _seconds(trainer), trainer.evaluate()
    wrong = 100 * (1 - trainer.state.log_history[-1]["eval_rewards/accuracies"])
    return {"loss": found["eval_loss"], "wrong preferences, %": wrong}, seconds


def experts(trial: Trial, folder: str) -> tuple[Scores, float]:
    """A Mixtral of two layers learns the sentences from scratch."""
    tokenizer = AutoTokenizer.from_pretrained(LANGUAGE_MODEL)
    tokenizer = tokenizer.train_new_from_iterator((s for s, _ in trial.train), 2000)
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2}
    sizes |= {"num_attention_heads": 4, "num_key_value_heads": 4, "vocab_size": len(tokenizer)}
    data, held_out = (Dataset.from_list([{"text": s} for s, _ in rows]) for rows in trial[:2])
    trainer = trial.trainer(SFTTrainer, lambda _: ["language", "router"])(
        MixtralForCausalLM(MixtralConfig(**sizes, router_aux_loss_coef=0.02)),
        trial.arguments(SFTConfig, folder, 300, per_device_train_batch_size=16),
        train_dataset=data,
        eval_dataset=held_out,
        processing_class=tokenizer,
        **{"mgda": {"fixed": ["router"]}} if trial.mixed_in else {},
    )
    seconds, found = _seconds(trainer), trainer.evaluate()
    router = trainer.state.log_history[-1]["eval_aux_loss"]
    return {"loss": found["eval_loss"], "router's loss": router}, seconds


def embeddings(trial: Trial, folder: str) -> tuple[Scores, float]:
    """MiniLM learns to match a sentence's halves, and to score two sentences by their intents."""

    def columns(rows: Rows) -> dict[str, dict[str, list[Any]]]:
        words, others = [s.split() for s, _ in rows], rows[1:] + rows[:1]
        starts = [" ".join(w[: len(w) // 2]) for w in words]
        ends = [" ".join(w[len(w) // 2 :]) for w in words]
        same = [float(a[1] == b[1]) for a, b in zip(rows, others)]
        sentences = {"first": [s for s, _ in rows], "second": [s for s, _ in others]}
        return {"halves": {"start": starts, "end": ends}, "intents": sentences | {"score": same}}

    model = SentenceTransformer(ENCODER, device="cpu")
    data, held_out = (
        {name: Dataset.from_dict(part) for name, part in columns(rows).items()}
        for rows in trial[:2]
    )
    one_of_each = {"multi_dataset_batch_sampler": "round_robin", "gradient_accumulation_steps": 2}
    trainer = trial.trainer(SentenceTransformerTrainer, lambda inputs: [inputs["dataset_name"]])(
        model,
        trial.arguments(SentenceTransformerTrainingArguments, folder, 100, **one_of_each),
        data,
        held_out,
        {
            "halves": losses.MultipleNegativesRankingLoss(model),
            "intents": losses.CosineSimilarityLoss(model),
        },
    )
    seconds, found = _seconds(trainer), trainer.evaluate()
    scores = {f"loss on {name}": found[f"eval_{name}_loss"] for name in data}
    return {"loss": sum(scores.values())} | scores, seconds


PROBLEMS = {
    "DPO": (preferences, (3e-5, 1e-4, 3e-4)),
    "SFT": (experts, (1e-3, 3e-3, 1e-2)),
    "embeddings": (embeddings, (3e-5, 1e-4, 3e-4)),
}


def _run(problem: Callable[[Trial, str], tuple[Scores, float]], trial: Trial) -> Any:
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        return problem(trial, folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("snips", type=Path, help="the table of examples/intents_and_slots.py")
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    args = parser.parse_args()
    disable_progress_bars()
    table = read_table(args.snips).sample(frac=1, random_state=0)
    train, test = (
        list(zip(part["words"].map(" ".join), part["intent"]))
        for part in (table[table["split"] == split] for split in ("train", "test"))
    )
    validation, train = train[:EVALUATED], train[EVALUATED:5000]
    for name in args.problems:
        problem, rates = PROBLEMS[name]
        tried = {rate: _run(problem, Trial(train, validation, rate, False))[0] for rate in rates}
        rate, rows = min(rates, key=lambda rate: tried[rate]["loss"]), []
        for label, mixed_in in (("its own sum", False), ("balanced", True)):
            scores, seconds = _run(problem, Trial(train, test[:EVALUATED], rate, mixed_in))
            rows.append([label, *(f"{score:.3g}" for score in scores.values()), f"{seconds:.0f}"])
        print_table(f"{name}, at a rate of {rate:g}", ["", *scores, "seconds"], rows)


if __name__ == "__main__":
    main()
