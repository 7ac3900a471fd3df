"""TRL's `GRPOTrainer` on its own sum, under `MGDAMixin`, and with a limit on the KL.

A Llama of one layer learns, from scratch, to write the letters that are rewarded.
"""

import argparse
import statistics
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from datasets import Dataset
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast, set_seed
from trl import GRPOConfig, GRPOTrainer

from torch_mgda.transformers import MGDAMixin

from .runs import run_all
from .tables import print_table, spread

WORDS = ["<end>", *"abcdefghijk"]
LOSS_TYPES = ("grpo", "bnpo", "dr_grpo", "dapo", "cispo", "sapo", "luspo", "vespo")
LIMITS = (0.05, 0.3)


class Job(NamedTuple):
    loss_type: str
    balanced: bool
    seed: int
    limit: float | None = None
    steps: int = 40


class Balanced(MGDAMixin, GRPOTrainer):
    def name_terms(self, inputs: dict[str, Any]) -> list[str]:
        return ["policy", "kl"]


def _save_start(folder: str) -> PreTrainedTokenizerFast:
    """The trainer loads its reference model from the folder."""
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
    sizes |= {"num_attention_heads": 2, "num_key_value_heads": 2, "vocab_size": len(WORDS)}
    LlamaForCausalLM(LlamaConfig(**sizes)).save_pretrained(folder)
    core = Tokenizer(models.WordLevel({word: n for n, word in enumerate(WORDS)}, "<end>"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(tokenizer_object=core, eos_token="<end>", pad_token="<end>")


def reward(completions: list[str], **_: Any) -> list[float]:
    return [text.count("a") + 0.37 * text.count("b") for text in completions]


def build(job: Job, folder: str) -> GRPOTrainer:
    """Each step has two micro-batches, and each sample is used twice."""
    set_seed(job.seed)
    tokenizer, prompts = _save_start(folder), torch.randint(1, len(WORDS), (64, 3)).tolist()
    options = {"per_device_train_batch_size": 8, "gradient_accumulation_steps": 2}
    options |= {"num_generations": 8, "num_iterations": 2, "max_completion_length": 4}
    options |= {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "logging_steps": 1}
    options |= {"use_cpu": True, "bf16": False, "gradient_checkpointing": False, "seed": job.seed}
    options |= {"loss_type": job.loss_type, "max_steps": job.steps, "beta": 0.04}
    if job.loss_type == "luspo":
        options["importance_sampling_level"] = "sequence"
    limits = {} if job.limit is None else {"mgda": {"limits": {"kl": job.limit}}}
    trainer = (Balanced if job.balanced else GRPOTrainer)(
        folder,
        reward_funcs=reward,
        args=GRPOConfig(folder, learning_rate=0.01 if job.limit is None else 0.003, **options),
        train_dataset=Dataset.from_dict(
            {"prompt": [" ".join(WORDS[n] for n in p) for p in prompts]}
        ),
        processing_class=tokenizer,
        **limits,
    )
    trainer.callback_handler.callbacks[1:] = []  # those that print
    return trainer


def train(job: Job) -> dict[str, float]:
    """The means over the last quarter of the steps."""
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        (trainer := build(job, folder)).train()
    logs = trainer.state.log_history[-job.steps // 4 :]
    return {
        key: statistics.fmean(log[key] for log in logs if key in log) for key in ("reward", "kl")
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--log", type=Path, default=Path("runs/grpo.jsonl"))
    args, seeds = parser.parse_args(), range(3)
    sums = {
        (t, ours): [Job(t, ours, s) for s in seeds] for t in LOSS_TYPES for ours in (False, True)
    }
    limited = {limit: [Job("dapo", True, s, limit, 200) for s in seeds] for limit in LIMITS}
    found = run_all(train, (j for js in [*sums.values(), *limited.values()] for j in js), args.log)

    def cell(jobs: list[Job], key: str = "reward", unit: float = 1.0) -> str:
        return spread([found[job][key] / unit for job in jobs])

    rows = [[name, cell(sums[name, False]), cell(sums[name, True])] for name in LOSS_TYPES]
    print_table("## The reward", ["loss type", "its own sum", "balanced"], rows)
    rows = [[f"{limit:g}", cell(jobs, "kl", limit), cell(jobs)] for limit, jobs in limited.items()]
    print_table("## A limit on the KL", ["limit", "KL / limit", "reward"], rows)


if __name__ == "__main__":
    main()
