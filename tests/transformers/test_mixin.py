"""`MGDAMixin` on TRL and sentence-transformers, with the manual's own recipes."""

import re

import pytest
import torch
from datasets import Dataset
from sentence_transformers import (
    SentenceTransformer,
    SentenceTransformerTrainer,
    SentenceTransformerTrainingArguments,
)
from sentence_transformers.sentence_transformer import losses, modules
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import (
    LlamaConfig,
    LlamaForCausalLM,
    MixtralConfig,
    MixtralForCausalLM,
    PreTrainedTokenizerFast,
    Trainer,
)
from trl import DPOConfig, DPOTrainer, SFTConfig, SFTTrainer

from tests.reference import ROOT, check_parameters, close
from tests.transformers.test_trainer import DATA, TwoHeads, quiet, small_detector
from torch_mgda import MGDAOptimizer
from torch_mgda.transformers import MGDAMixin

RECIPES = {}
PAGE = (ROOT / "docs/how-to/hugging-face.md").read_text()
for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
    if "MGDAMixin" in block:
        exec(block, RECIPES)

WORDS = ["<end>", *"abcdefghijk"]
SIZES = {"vocab_size": len(WORDS), "hidden_size": 16, "intermediate_size": 16}
SIZES |= {"num_hidden_layers": 1, "num_attention_heads": 2, "num_key_value_heads": 2}
LOOKS = {"mgda": {"within": 1}}


def tokenizer():
    words = Tokenizer(models.WordLevel({word: n for n, word in enumerate(WORDS)}, "<end>"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return words


def texts(*columns, rows=8):
    generator = torch.Generator().manual_seed(0)
    picks = torch.randint(1, len(WORDS), (len(columns), rows, 5), generator=generator).tolist()
    return {
        column: ["".join(f" {WORDS[n]}" for n in row[: 3 + row[0] % 3]) for row in rows]
        for column, rows in zip(columns, picks)
    }


def trl_trainer(kind, build, config, columns, **options):
    torch.manual_seed(0)
    fast = PreTrainedTokenizerFast(tokenizer_object=tokenizer(), eos_token="<end>")
    data = Dataset.from_dict(texts(*columns))
    return kind(
        build(),
        args=config,
        train_dataset=data,
        eval_dataset=data,
        processing_class=fast,
        **options,
    )


def trl_config(folder, kind, **options):
    settings = {"bf16": False, "per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}
    return quiet(folder, kind, **settings | {"learning_rate": 0.1, "max_steps": 4} | options)


def dpo(folder, kind, weights=(1.0, 0.5, 2.0), settings=None, **options):
    def build():
        torch.manual_seed(0)
        return LlamaForCausalLM(LlamaConfig(**SIZES))

    types = {"loss_type": ["sigmoid", "bco_pair", "sft"], "loss_weights": list(weights)}
    config, columns = (
        trl_config(folder, DPOConfig, **types, **settings or {}),
        ("prompt", "chosen", "rejected"),
    )
    return trl_trainer(kind, build, config, columns, ref_model=build(), **options)


def sft(folder, kind, **options):
    experts = MixtralConfig(**SIZES, num_local_experts=4, router_aux_loss_coef=0.3)
    config = trl_config(folder, SFTConfig)
    return trl_trainer(kind, lambda: MixtralForCausalLM(experts), config, ["text"], **options)


def check_same_training(ours, theirs):
    for trainer in (ours, theirs):
        torch.manual_seed(0)
        trainer.train()
    check_parameters(ours.model, theirs.model, 1e-4)
    close(ours.state.log_history[-1]["train_loss"], theirs.state.log_history[-1]["train_loss"])


class OtherOrder(DPOTrainer, MGDAMixin):
    name_terms = RECIPES["BalancedDPO"].name_terms


@pytest.mark.parametrize("kind", [RECIPES["BalancedDPO"], OtherOrder])
def test_dpo_takes_one_forward_pass_and_its_terms_add_up(kind, tmp_path):
    ours, theirs, calls = dpo(tmp_path, kind, **LOOKS), dpo(tmp_path, DPOTrainer), []
    ours.model.register_forward_hook(lambda *_: calls.append(1))
    check_same_training(ours, theirs)
    assert len(calls) == 4 * 2
    assert ours.mgda_optimizer.report.tasks == ("sigmoid", "bco_pair", "sft")
    close(ours.evaluate()["eval_loss"], theirs.evaluate()["eval_loss"])


def test_each_of_dpos_terms_is_the_one_it_is_named(tmp_path):
    """With all others switched off, it trains as TRL does on that loss alone."""
    goals = {"within": 1, "priority": {"sigmoid": 0, "sft": 0}}
    ours = dpo(tmp_path, RECIPES["BalancedDPO"], mgda=goals)
    theirs = dpo(tmp_path, DPOTrainer, weights=(0.0, 0.5, 0.0))
    for trainer in (ours, theirs):
        trainer.train()
    check_parameters(ours.model, theirs.model, 1e-4)


def test_dpo_resumes_and_logs(tmp_path):
    settings = {"save_strategy": "steps", "save_steps": 2, "logging_steps": 1}
    unbroken, resumed = (
        dpo(tmp_path, RECIPES["BalancedDPO"], settings=settings, mgda={"every": 3}) for _ in "ab"
    )
    unbroken.train()
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    check_parameters(resumed.model, unbroken.model, 0)
    assert {"mgda/weight/sft", "rewards/margins"} <= unbroken.state.log_history[0].keys()


def test_sft_with_a_mixture_of_experts(tmp_path):
    ours = sft(tmp_path, RECIPES["BalancedSFT"], **LOOKS)
    check_same_training(ours, sft(tmp_path, SFTTrainer))
    assert ours.mgda_optimizer.report.tasks == ("language", "router")


def test_a_detectors_own_sum(tmp_path):
    class Detecting(MGDAMixin):
        def name_terms(self, inputs):
            return ["loss_ce", "loss_bbox", "loss_giou"]

    def trainer(kind, **options):
        model, collate, data = small_detector()
        arguments = quiet(tmp_path, remove_unused_columns=False, learning_rate=0.1, max_steps=1)
        return kind(model, arguments, collate, data, **options)

    ours, parts = trainer(Detecting, **LOOKS), []
    ours.model.register_forward_hook(lambda _, __, output: parts.append(output.loss_dict))
    check_same_training(ours, trainer(Trainer))
    report = ours.mgda_optimizer.report
    close(report.losses, [c * parts[0][task].item() for c, task in zip((1, 5, 2), report.tasks)])


def embeddings(folder, kind, settings, **options):
    torch.manual_seed(0)
    layers = [modules.StaticEmbedding(tokenizer(), embedding_dim=8), modules.Dense(8, 8)]
    model = SentenceTransformer(modules=layers, device="cpu")
    scores = {"score": torch.rand(8).tolist()}
    data = {"pairs": texts("anchor", "positive"), "scores": texts("first", "second") | scores}
    parts = {
        "pairs": losses.MultipleNegativesRankingLoss(model),
        "scores": losses.CosineSimilarityLoss(model, torch.nn.MSELoss(reduction="sum")),
    }
    settings = {"per_device_train_batch_size": 8, "learning_rate": 0.01, "max_steps": 6} | settings
    arguments = quiet(folder, SentenceTransformerTrainingArguments, **settings)
    data = {name: Dataset.from_dict(columns) for name, columns in data.items()}
    return kind(model, arguments, data, loss=parts, **options)


def test_sentence_transformers_compares_a_batch_of_each(tmp_path):
    settings = RECIPES["one_of_each"] | {"lr_scheduler_type": "constant", "max_grad_norm": 0}
    ours = embeddings(tmp_path, RECIPES["BalancedEmbeddings"], settings)
    ours.train()
    assert ours.mgda_optimizer.report.gram.count_nonzero() == 4

    theirs = embeddings(tmp_path, SentenceTransformerTrainer, settings)
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD(theirs.model.parameters(), 0.01))
    for _ in range(6):
        optimizer.zero_grad()
        batches = {batch["dataset_name"]: batch for batch in theirs.get_train_dataloader()}
        found = {name: theirs.compute_loss(theirs.model, x) / 2 for name, x in batches.items()}
        optimizer.combine(found).backward()
        optimizer.step()
    check_parameters(ours.model, theirs.model, 1e-4)


def test_tasks_that_never_meet_are_told_of(tmp_path):
    trainer = embeddings(tmp_path, RECIPES["BalancedEmbeddings"], {"max_steps": 20})
    with pytest.warns(UserWarning, match=r"take turns.*gradient_accumulation_steps=2"):
        trainer.train()
    assert trainer.mgda_optimizer.summary().norms.keys() == {"pairs", "scores"}


def test_says_why_not(tmp_path):
    class Summing(Trainer):
        def compute_loss(self, model, inputs, **_):
            return sum(model(**inputs)["losses"].values())

    def train(**methods):
        kind = type("Mine", (Summing, MGDAMixin), methods)
        kind(TwoHeads(), quiet(tmp_path), train_dataset=DATA).train()

    with pytest.raises(NotImplementedError, match="Mine must override name_terms"):
        train()
    with pytest.raises(ValueError, match="has 2 terms"):
        train(name_terms=lambda *_: ["a", "b", "c"])
    with pytest.raises(TypeError, match="in a base class"):
        train(name_terms=lambda *_: ["a", "b"], compute_loss=Summing.compute_loss)
