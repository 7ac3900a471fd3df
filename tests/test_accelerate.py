"""Accelerate, and a plain `Trainer` that is handed the wrapped optimizer."""

import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from torch import nn
from torch.nn import functional as F
from transformers import BertConfig, BertModel, Trainer, TrainingArguments, default_data_collator

from tests.reference import check_parameters, mgda

TOKENS = torch.randint(30, (16, 6), generator=torch.Generator().manual_seed(0))
BATCHES = TOKENS.split(4)


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        sizes = {
            "hidden_size": 16,
            "intermediate_size": 32,
            "num_hidden_layers": 2,
            "num_attention_heads": 2,
        }
        dropout = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
        self.encoder = BertModel(BertConfig(vocab_size=30, **sizes, **dropout))
        self.tags, self.score = nn.Linear(16, 3), nn.Linear(16, 1)

    def forward(self, input_ids):
        states = self.encoder(input_ids).last_hidden_state
        return {
            "tags": F.cross_entropy(self.tags(states).flatten(0, 1), input_ids.flatten() % 3),
            "score": F.mse_loss(self.score(states[:, 0])[:, 0], input_ids[:, 1].float()),
        }


def plain_loop():
    model = TwoHeads()
    optimizer = mgda(model)
    for pair in (BATCHES[:2], BATCHES[2:]):
        optimizer.zero_grad()
        for tokens in pair:
            (optimizer.combine(model(tokens)) / 2).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
    return model


def check_equal(model):
    torch.testing.assert_close(model.state_dict(), plain_loop().state_dict(), atol=1e-6, rtol=1e-5)
    with pytest.raises(AssertionError):
        check_parameters(model, TwoHeads())


@pytest.fixture(autouse=True)
def _fresh_accelerator():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)


@pytest.mark.parametrize("resume", [False, True])
def test_trainer(tmp_path, resume):
    def run(checkpoint):
        model = TwoHeads()
        optimizer = mgda(model)

        class MultiTaskTrainer(Trainer):
            def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
                return optimizer.combine(model(**inputs))

            def get_train_dataloader(self):
                data = [{"input_ids": row} for row in TOKENS]
                return torch.utils.data.DataLoader(data, 4, collate_fn=default_data_collator)

        arguments = TrainingArguments(
            tmp_path,
            max_steps=2,
            gradient_accumulation_steps=2,
            lr_scheduler_type="constant",
            save_steps=1,
            use_cpu=True,
            report_to=[],
        )
        MultiTaskTrainer(model, arguments, optimizers=(optimizer, None)).train(checkpoint)
        return model

    model = run(None)
    check_equal(run(str(tmp_path / "checkpoint-1")) if resume else model)


def test_accelerate():
    accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), TwoHeads()
    optimizer = mgda(model)
    model, prepared = accelerator.prepare(model, optimizer)
    for tokens in BATCHES:
        with accelerator.accumulate(model):
            accelerator.backward(optimizer.combine(model(tokens)))
            if accelerator.sync_gradients:
                accelerator.clip_grad_norm_(model.parameters(), 1.0)
            prepared.step()
            prepared.zero_grad()
    check_equal(model)
