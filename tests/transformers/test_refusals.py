"""What the trainers must not let pass in silence."""

import math

import pytest
import torch
from torch import nn

from tests.helpers.libraries import SIZES, arguments, with_mixin
from tests.helpers.reported import two_heads, two_losses


def test_the_mixin_refuses_a_layerwise_optimizer(tmp_path):
    """transformers 31707: where hooks do the stepping, a loss 1,000 times too large stays so."""
    transformers = pytest.importorskip("transformers")
    from transformers.trainer_pt_utils import LayerWiseDummyOptimizer

    from torch_mgda.transformers import MGDAMixin

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = two_heads()

        def forward(self, x):
            losses = two_losses(self.layers, x, x)
            return {"loss": 1000 * losses["a"] + losses["b"]}

    class Balancing(MGDAMixin, transformers.Trainer):
        def name_terms(self, inputs):
            return ["a", "b"]

    model = Model()
    # What optim="galore_adamw_layerwise" and its kin set up.
    each = {param: torch.optim.AdamW([param], lr=0.01) for param in model.parameters()}
    for param in each:
        param.register_post_accumulate_grad_hook(lambda p: each[p].step() or each[p].zero_grad())
    given = LayerWiseDummyOptimizer(optimizer_dict=each)
    arguments = transformers.TrainingArguments(
        tmp_path, max_steps=20, report_to=[], use_cpu=True, save_strategy="no", disable_tqdm=True
    )
    data = [{"x": x} for x in torch.randn(160, 4)]
    with pytest.raises(ValueError, match="layer-wise"):
        Balancing(model, arguments, train_dataset=data, optimizers=(given, None)).train()


def test_lora_under_reentrant_checkpointing_is_refused(tmp_path):
    transformers, peft = map(pytest.importorskip, ("transformers", "peft"))

    def adapters_move(kind):
        torch.manual_seed(0)
        config = transformers.LlamaConfig(**SIZES, pad_token_id=0)
        lora = peft.LoraConfig(task_type="SEQ_CLS", r=2, target_modules=["q_proj", "v_proj"])
        model = peft.get_peft_model(transformers.LlamaForSequenceClassification(config), lora)
        options = {"max_steps": 2, "learning_rate": 0.01, "gradient_checkpointing": True}
        options["gradient_checkpointing_kwargs"] = {"use_reentrant": True}
        data = [{"input_ids": torch.randint(1, 12, (5,)), "labels": n % 2} for n in range(16)]
        settings = arguments(transformers.TrainingArguments, tmp_path, **options)
        kind(model, settings, train_dataset=data).train()
        return all(p.any() for name, p in model.named_parameters() if "lora_B" in name)

    assert adapters_move(transformers.Trainer)
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        adapters_move(with_mixin(transformers.Trainer, ["loss"]))


@pytest.mark.parametrize("layer", [0, 2], ids=["every task", "one task"])
def test_a_nan_model_is_not_the_best_checkpoint(tmp_path, layer):
    """early-stopping-pytorch PR 28. The plain Trainer reports NaN, and loads the first epoch."""
    transformers = pytest.importorskip("transformers")
    from torch_mgda.transformers import MGDATrainer

    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2))

        def forward(self, x, labels):
            a, b = (self.layers(x) - labels).square().mean(0)
            return {"loss": a + b, "loss_dict": {"a": a, "b": b}}

    class Diverge(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, model, **_):
            if state.global_step == 7:
                model.layers[layer].weight.data[0].fill_(math.nan)

    torch.manual_seed(0)
    rows = [{"x": x, "labels": x[:2]} for x in torch.randn(32, 4)]
    best = {"eval_strategy": "epoch", "save_strategy": "epoch", "load_best_model_at_end": True}
    arguments = transformers.TrainingArguments(
        str(tmp_path), num_train_epochs=2, report_to=[], use_cpu=True, **best
    )
    data = {"train_dataset": rows, "eval_dataset": rows}
    trainer = MGDATrainer(Net(), arguments, callbacks=[Diverge()], rule="balanced", **data)
    trainer.train()
    assert trainer.state.best_model_checkpoint.endswith("checkpoint-4")
    assert all(param.isfinite().all() for param in trainer.model.parameters())
