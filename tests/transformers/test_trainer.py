"""`MGDATrainer` on a tiny Llama, against the plain loop on the large batch."""

import functools
import os
import subprocess
import sys

import pytest
import torch
from accelerate.state import AcceleratorState
from torch import nn
from torch.distributed import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.functional import cross_entropy, mse_loss
from transformers import (
    DetrConfig,
    DetrForObjectDetection,
    LlamaConfig,
    LlamaModel,
    LlamaPreTrainedModel,
    MixtralConfig,
    MixtralForCausalLM,
    ResNetConfig,
    Seq2SeqTrainer,
    Seq2SeqTrainingArguments,
    T5Config,
    T5ForConditionalGeneration,
    Trainer,
    TrainingArguments,
    default_data_collator,
)
from transformers.distributed import DistributedConfig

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


def quiet(folder, kind=TrainingArguments, **options):
    settings = {"report_to": [], "disable_tqdm": True, "save_strategy": "no", "use_cpu": True}
    return kind(folder, **settings | {"optim": "sgd", "max_steps": 2} | options)


def check_looking_is_the_trainer(folder, build, data, tasks, collate=None, **options):
    """With `within=1`, the tasks and their coefficients must add up to the model's own loss."""
    found = []
    for kind in (Trainer, functools.partial(MGDATrainer, rule="balanced", mgda={"within": 1})):
        torch.manual_seed(0)
        trainer = kind(build(), quiet(folder, learning_rate=0.1, **options), collate, data)
        trainer.train()
        found.append((trainer.model.state_dict(), trainer.evaluate(data)["eval_loss"]))
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-5)
    assert set(trainer.mgda_optimizer.report.tasks) == tasks


def small_detector():
    """DETR, with its collator and data."""

    def collate(images):
        label = {"class_labels": torch.tensor([1]), "boxes": torch.tensor([[0.5, 0.5, 0.2, 0.3]])}
        return {"pixel_values": torch.stack(images), "labels": [label] * len(images)}

    torch.manual_seed(0)
    backbone = ResNetConfig(embedding_size=8, hidden_sizes=[8], depths=[1], out_features=["stage1"])
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 16}
    sizes = {f"{part}_{key}": n for part in ("encoder", "decoder") for key, n in sizes.items()}
    config = DetrConfig(backbone_config=backbone, d_model=32, num_labels=3, **sizes)
    return DetrForObjectDetection(config), collate, list(torch.rand(4, 3, 16, 16))


def test_a_detectors_coefficients_count_and_its_metrics_do_not(tmp_path):
    (_, collate, data), tasks = small_detector(), {"loss_ce", "loss_bbox", "loss_giou"}
    check_looking_is_the_trainer(
        tmp_path, lambda: small_detector()[0], data, tasks, collate, remove_unused_columns=False
    )


def test_a_mixture_of_experts_needs_no_override(tmp_path):
    def build():
        sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
        sizes |= {"num_attention_heads": 2, "num_key_value_heads": 2, "num_local_experts": 4}
        config = MixtralConfig(
            vocab_size=30, output_router_logits=True, router_aux_loss_coef=0.3, **sizes
        )
        return MixtralForCausalLM(config)

    data = [{"input_ids": row, "labels": row} for row in TOKENS[:8]]
    check_looking_is_the_trainer(
        tmp_path, build, data, {"loss", "aux_loss"}, prediction_loss_only=True
    )


class Gathered(TwoHeads):
    def forward(self, input_ids, labels, score, stacked):
        losses = super().forward(input_ids, labels.clamp(min=0), score)["losses"]
        return {"losses": torch.stack([*losses.values()]) if stacked.all() else losses}


@pytest.mark.parametrize("stacked", [False, True])
def test_losses_that_data_parallel_has_gathered(stacked, tmp_path, monkeypatch):
    """On a stand-in for two GPUs."""

    def gather(parts):
        if isinstance(parts[0], dict):
            return {key: gather([part[key] for part in parts]) for key in parts[0]}
        return torch.cat(list(map(torch.atleast_1d, parts)))

    def forward(self, **inputs):
        return gather(
            [self.module(**{k: v.chunk(2)[n] for k, v in inputs.items()}) for n in (0, 1)]
        )

    monkeypatch.setattr(nn.DataParallel, "forward", forward)
    data, models = [row | {"stacked": stacked} for row in DATA[:8]], []
    for devices in (1, 2):
        kind = type("Arguments", (TrainingArguments,), {"n_gpu": devices})
        arguments = quiet(
            tmp_path, kind, per_device_train_batch_size=8 // devices, learning_rate=0.01
        )
        trainer = MGDATrainer(Gathered(), arguments, train_dataset=data, rule="balanced")
        trainer.train()
        models.append(trainer.model.state_dict())
        assert len(trainer.mgda_optimizer.report.tasks) == 2
    torch.testing.assert_close(*models)


@pytest.mark.parametrize("bases", [(MGDATrainer, Seq2SeqTrainer), (Seq2SeqTrainer, MGDATrainer)])
def test_generating_keeps_each_tasks_loss(bases, tmp_path):
    class TwoLosses(*bases):
        def compute_losses(self, model, inputs):
            outputs = model(**inputs)
            return {"text": outputs.loss, "size": outputs.logits.square().mean()}

    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    model = T5ForConditionalGeneration(T5Config(vocab_size=30, decoder_start_token_id=0, **sizes))
    data, found = [{"input_ids": row, "labels": row.flip(0)} for row in TOKENS[:4]], []
    for generates in (False, True):
        arguments = quiet(tmp_path, Seq2SeqTrainingArguments, predict_with_generate=generates)
        metrics = TwoLosses(model, arguments, compute_metrics=lambda _: {}).evaluate(data)
        found.append([metrics[f"eval{task}_loss"] for task in ("", "_text", "_size")])
    close(*found)


def test_a_base_that_passes_us_by_is_named(tmp_path):
    class Theirs(Trainer):
        def compute_loss(self, model, inputs, **_):
            return sum(model(**inputs)["losses"].values())

    with pytest.raises(TypeError, match=r"Theirs\.compute_loss.*first among the bases"):
        trainer_for(tmp_path, type("Both", (Theirs, MGDATrainer), {})).train()


def test_goals_are_logged(tmp_path):
    goals = {"limits": {"score": 5.0}}
    trainer = MGDATrainer(
        TwoHeads(),
        quiet(tmp_path, logging_steps=1),
        train_dataset=DATA,
        rule="balanced",
        mgda=goals,
    )
    trainer.train()
    logs = trainer.state.log_history[-2]
    assert (logs["mgda/limit/score"], logs["mgda/weight/score"] > 0) == (5, True)


def test_two_ranks(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += [
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
        "-m",
        "tests.transformers.test_trainer",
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

    # Under FSDP2, the Trainer holds the gradients back until the last micro-batch.
    sharded = trainer_for(sys.argv[1], per_device_train_batch_size=2, ddp_backend="gloo")
    fully_shard(sharded.model, mesh=init_device_mesh("cpu", (2,)))
    sharded.is_distributed_loading_by_transformers = sharded.model._is_fsdp_managed_module = True
    sharded.model.config.distributed_config = DistributedConfig(fsdp_size=2)
    sharded.train()
    for ours, theirs in zip(sharded.model.parameters(), trainer.model.parameters()):
        close(ours.full_tensor(), theirs, 1e-3)
    print("equal to one process", flush=True)
    torch.distributed.barrier()
    os._exit(0)  # gloo's threads may abort an interpreter that ends right after a collective
