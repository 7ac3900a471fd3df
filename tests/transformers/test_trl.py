"""TRL's trainers in awkward settings."""

import pytest
import torch

from tests.helpers.libraries import SIZES, WORDS, arguments, with_mixin
from tests.helpers.tiny_models import QUIET, tiny_llama


def letters():
    tokenizers, transformers = map(pytest.importorskip, ("tokenizers", "transformers"))
    vocabulary = {word: number for number, word in enumerate(WORDS)}
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "<end>"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, eos_token="<end>", pad_token="<end>"
    )


def sentences(rows, *columns):
    generator = torch.Generator().manual_seed(0)
    picks = torch.randint(1, 12, (len(columns), rows, 4), generator=generator)
    text = [["".join(f" {WORDS[n]}" for n in row) for row in column] for column in picks.tolist()]
    return pytest.importorskip("datasets").Dataset.from_dict(dict(zip(columns, text)))


def language_model(experts=False):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    if experts:
        config = transformers.MixtralConfig(**SIZES, num_local_experts=4, router_aux_loss_coef=0.3)
        return transformers.MixtralForCausalLM(config)
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(**SIZES))


def test_grpo_with_accumulation_keeps_its_gradient(tmp_path):
    trl = pytest.importorskip("trl")

    def count_of_a(completions, **_):
        return [text.count("a") + 0.37 * text.count("b") + 0.11 * len(text) for text in completions]

    def gradient_lengths(kind):
        options = {
            "per_device_train_batch_size": 2,
            "gradient_accumulation_steps": 3,
            "max_steps": 10,
        }
        options |= {"num_generations": 6, "max_completion_length": 4, "loss_type": "grpo"}
        options |= {"learning_rate": 0.0, "logging_steps": 1, "gradient_checkpointing": False}
        trainer = kind(
            language_model(),
            reward_funcs=count_of_a,
            args=arguments(trl.GRPOConfig, tmp_path, **options),
            train_dataset=sentences(16, "prompt"),
            processing_class=letters(),
        )
        trainer.train()
        return torch.tensor([log["grad_norm"] for log in trainer.state.log_history[:-1]])

    ratios = gradient_lengths(with_mixin(trl.GRPOTrainer, ["policy"]))
    ratios /= gradient_lengths(trl.GRPOTrainer)
    assert ratios.min() > 0.5, f"balanced over plain, step by step: {ratios.tolist()}"


def test_a_loss_has_the_same_units_with_and_without_a_grad_scaler(tmp_path):
    trl = pytest.importorskip("trl")

    def router_loss(scaled):
        options = {
            "per_device_train_batch_size": 2,
            "gradient_accumulation_steps": 4,
            "max_steps": 1,
        }
        trainer = with_mixin(trl.SFTTrainer, ["language", "router"])(
            language_model(experts=True),
            args=arguments(trl.SFTConfig, tmp_path, **options),
            train_dataset=sentences(8, "text"),
            processing_class=letters(),
            mgda={"limits": {"router": 0.3}},
        )
        if scaled:  # what fp16=True sets up on a GPU
            trainer.accelerator.scaler = torch.amp.GradScaler("cpu")
        trainer.train()
        report = trainer.mgda_optimizer.report
        return float(report.losses[report.tasks.index("router")])

    assert router_loss(scaled=True) == pytest.approx(router_loss(scaled=False), rel=0.01)


def test_dpo_survives_a_last_batch_of_one_row(tmp_path):
    trl, names = pytest.importorskip("trl"), ["sigmoid", "bco_pair", "sft"]
    options = {"loss_type": names, "per_device_train_batch_size": 2, "num_train_epochs": 1}
    trainer = with_mixin(trl.DPOTrainer, names)(
        language_model(),
        ref_model=language_model(),
        args=arguments(trl.DPOConfig, tmp_path, **options),
        train_dataset=sentences(5, "prompt", "chosen", "rejected"),
        processing_class=letters(),
    )
    trainer.train()
    assert trainer.mgda_optimizer.summary().steps == 3


def grpo_trainer(folder, name_terms=lambda inputs: ["policy", "kl"], mgda=None, **options):
    trl, datasets = pytest.importorskip("trl"), pytest.importorskip("datasets")
    from torch_mgda.transformers import MGDAMixin

    class Balanced(MGDAMixin, trl.GRPOTrainer):
        def name_terms(self, inputs):
            return name_terms(inputs)

    def reward(completions, **_):
        return [text.count("a") + 0.37 * text.count("b") for text in completions]

    settings = {"per_device_train_batch_size": 8, "num_generations": 8, "max_steps": 3}
    settings |= {"max_completion_length": 4, "beta": 0.04, "learning_rate": 0.01, "bf16": False}
    return Balanced(
        str(folder),
        processing_class=tiny_llama(folder),
        reward_funcs=reward,
        args=trl.GRPOConfig(str(folder), logging_steps=1, **QUIET | settings | options),
        train_dataset=datasets.Dataset.from_dict({"prompt": ["a b c", "d e f", "g h i"] * 4}),
        mgda=mgda,
    )


def test_grpo_survives_a_micro_batch_of_one_token(tmp_path):
    """TRL trims each micro-batch to its longest completion, which may be the end token alone."""
    options = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 8}
    (trainer := grpo_trainer(tmp_path, use_bias_correction_kl=False, **options)).train()
    assert trainer.state.global_step == 3


@pytest.mark.parametrize("loss_type", ["dr_grpo", "luspo"])
def test_grpo_a_limit_is_on_the_kl_that_trl_logs(tmp_path, loss_type):
    options = {"loss_type": loss_type, "max_completion_length": 64}
    (trainer := grpo_trainer(tmp_path, mgda={"limits": {"kl": 0.05}}, **options)).train()
    log = [log for log in trainer.state.log_history if "kl" in log][-1]
    assert log["mgda/limit_is_on_bare_term/kl"]
    assert log["mgda/loss/kl"] == pytest.approx(log["kl"], rel=0.5)


def test_grpo_name_terms_gets_the_dict_that_it_is_promised(tmp_path):
    def name_terms(inputs):
        return ["policy"] if inputs.get("ref_per_token_logps") is None else ["policy", "kl"]

    (trainer := grpo_trainer(tmp_path, name_terms, max_steps=1)).train()
    assert trainer.state.global_step == 1
