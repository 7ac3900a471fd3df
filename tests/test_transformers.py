"""`MGDATrainer` on a tiny Llama, against the plain loop on the large batch."""

import os
import subprocess
import sys

import pytest
import torch
from accelerate.state import AcceleratorState
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from transformers import (
    LlamaConfig,
    LlamaModel,
    LlamaPreTrainedModel,
    TrainingArguments,
    default_data_collator,
)

from tests.reference import ROOT, close, free_port
from torch_mgda import MGDAOptimizer
from torch_mgda.transformers import MGDATrainer

TOKENS = torch.randint(1, 30, (48, 6), generator=torch.Generator().manual_seed(0))
TAGS = (TOKENS % 3).masked_fill(TOKENS < 12, -100)  # so that micro-batches differ in their counts
DATA = [{"input_ids": t, "labels": tags, "score": t[1] / 3} for t, tags in zip(TOKENS, TAGS)]
RATE, STEPS, OPTIONS = 0.01, 6, {"every": 3, "priority": {"score": 2}}


class TwoHeads(LlamaPreTrainedModel):
    def __init__(self, config=None):
        sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
        super().__init__(config or LlamaConfig(vocab_size=30, num_hidden_layers=2, **sizes))
        torch.manual_seed(0)
        self.model, self.tags, self.score = (
            LlamaModel(self.config),
            nn.Linear(16, 3),
            nn.Linear(16, 1),
        )
        self.post_init()

    def forward(self, input_ids, labels=None, score=None, **kwargs):
        states = self.model(input_ids, use_cache=False).last_hidden_state
        outputs = {"tags": self.tags(states), "scores": self.score(states[:, -1])[:, 0]}
        if labels is not None:
            outputs["losses"] = losses_of(outputs, labels, score)
        return outputs


def losses_of(outputs, labels, score):
    return {
        "tags": cross_entropy(outputs["tags"].flatten(0, 1), labels.flatten()),
        "score": mse_loss(outputs["scores"], score),
    }


class Counting(MGDATrainer):
    def count_items(self, inputs):
        return {"tags": (inputs["labels"] != -100).sum()}


class Overriding(Counting):
    def compute_losses(self, model, inputs):
        return losses_of(model(inputs["input_ids"]), inputs["labels"], inputs["score"])


def trainer_for(folder, kind=Counting, **changes):
    settings = {
        "max_steps": STEPS,
        "per_device_train_batch_size": 4,
        "gradient_accumulation_steps": 2,
        "learning_rate": RATE,
        "optim": "sgd",
        "max_grad_norm": 2.0,
        "train_sampling_strategy": "sequential",
        "logging_steps": 2,
        "save_strategy": "no",
        "disable_tqdm": True,
        "use_cpu": True,
        "report_to": [],
    }
    arguments = TrainingArguments(folder, **settings | changes)
    return kind(TwoHeads(), arguments, train_dataset=DATA, eval_dataset=DATA[:10], mgda=OPTIONS)


def plain_loop():
    model = TwoHeads()
    optimizer = MGDAOptimizer.auto(
        torch.optim.SGD(model.parameters()), process_group=None, **OPTIONS
    )
    for step in range(STEPS):
        optimizer.param_groups[0]["lr"] = RATE * (1 - step / STEPS)
        optimizer.zero_grad()
        batch = default_data_collator(DATA[8 * step : 8 * step + 8])
        optimizer.combine(model(**batch)["losses"]).backward()
        assert nn.utils.clip_grad_norm_(model.parameters(), 2.0) > 2
        optimizer.step()
    return model


def check_trained(trainer, tolerance=1e-3):
    def change(model):
        pairs = zip(model.parameters(), TwoHeads().parameters())
        return torch.cat([(after - before).flatten() for after, before in pairs])

    close(change(trainer.model), change(plain_loop()), tolerance)


@pytest.fixture(autouse=True)
def _fresh_accelerator():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)


@pytest.mark.parametrize("kind", [Counting, Overriding])
@pytest.mark.parametrize(
    ("changes", "tolerance"),
    [({}, 1e-3), ({"gradient_checkpointing": True}, 1e-3), ({"bf16": True}, 0.1)],
)
def test_equals_the_large_batch(tmp_path, kind, changes, tolerance):
    trainer = trainer_for(tmp_path, kind, **changes)
    trainer.train()
    check_trained(trainer, tolerance)
    logs, report = trainer.state.log_history[-2], trainer.mgda_optimizer.report
    assert (logs["mgda/stationarity"], logs["mgda/age"]) == (report.stationarity, 2)
    assert [logs[f"mgda/{n}/tags"] for n in ("weight", "loss")] == [
        report.weights[0],
        report.losses[0],
    ]


def test_resuming_between_measurements(tmp_path):
    options = {"optim": "adamw_torch", "save_strategy": "steps", "save_steps": 2}
    unbroken, resumed = trainer_for(tmp_path, **options), trainer_for(tmp_path / "b", **options)
    unbroken.train()
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    torch.testing.assert_close(
        resumed.model.state_dict(), unbroken.model.state_dict(), rtol=0, atol=0
    )


@pytest.mark.parametrize("kind", [MGDATrainer, Overriding])
@pytest.mark.parametrize("label_names", [None, []])
def test_evaluate_and_predict(tmp_path, kind, label_names):
    trainer = trainer_for(tmp_path, kind, label_names=label_names, per_device_eval_batch_size=4)
    with torch.no_grad():
        expected = TwoHeads()(**default_data_collator(DATA[:10]))
    metrics = trainer.evaluate()
    close(metrics["eval_score_loss"], expected["losses"]["score"])
    close(metrics["eval_tags_loss"], expected["losses"]["tags"], 0.02)
    close(metrics["eval_loss"], metrics["eval_tags_loss"] + metrics["eval_score_loss"])
    for rows in (DATA[:10], [{"input_ids": row} for row in TOKENS[:10]]):
        tags, scores = trainer.predict(rows).predictions
        close(tags, expected["tags"])
        close(scores, expected["scores"])


def test_says_what_is_missing(tmp_path):
    trainer = trainer_for(tmp_path, MGDATrainer)
    trainer.train_dataset = [{"input_ids": row} for row in TOKENS]
    with pytest.raises(ValueError, match="override compute_losses"):
        trainer.train()
    with pytest.raises(NotImplementedError, match="label_smoothing_factor"):
        trainer_for(tmp_path, label_smoothing_factor=0.1)


def test_two_ranks(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += [
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
        "-m",
        "tests.test_transformers",
        tmp_path,
    ]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("equal to one process") == 2


if __name__ == "__main__":
    trainer = trainer_for(sys.argv[1], per_device_train_batch_size=2, ddp_backend="gloo")
    trainer.train()
    assert trainer.args.world_size == 2
    check_trained(trainer)
    assert trainer.evaluate().keys() >= {"eval_loss", "eval_tags_loss", "eval_score_loss"}
    print("equal to one process", flush=True)
