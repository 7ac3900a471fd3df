"""Places where torch_mgda and another library disagree. Each test asserts the right behaviour.

Run as a script, this file is one gloo rank.
"""

import contextlib
import datetime
import gc
import json
import os
import subprocess
import sys
import traceback
import types
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP

from torch_mgda import MGDAOptimizer, record_terms

LOOPBACK = "lo" if sys.platform == "linux" else "lo0"


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.trunk = nn.Sequential(nn.Linear(4, 8), nn.Tanh())
        self.heads = nn.ModuleDict({name: nn.Linear(8, 1) for name in "ab"})

    def forward(self, x, tasks="ab"):
        z = self.trunk(x)
        targets = {"a": x[:, :1], "b": x[:, 1:2] * x[:, 2:3]}
        return {t: (self.heads[t](z) - targets[t]).square().mean() for t in tasks}


def batch(seed, rows=8):
    return torch.randn(rows, 4, generator=torch.Generator().manual_seed(seed))


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


@pytest.fixture(autouse=True)
def _fresh_accelerate():
    yield
    if state := sys.modules.get("accelerate.state"):
        state.AcceleratorState._reset_state(reset_partial_state=True)
        state.GradientState._reset_state()


# Hugging Face: a vocabulary of letters, and language models of one layer.

WORDS = ["<end>", *"abcdefghijk"]
SIZES = {
    "vocab_size": len(WORDS),
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 1,
}
SIZES |= {"num_attention_heads": 2, "num_key_value_heads": 2}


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


def arguments(kind, folder, **options):
    quiet = {
        "report_to": [],
        "save_strategy": "no",
        "disable_tqdm": True,
        "use_cpu": True,
        "bf16": False,
    }
    return kind(output_dir=str(folder), **quiet | options)


def with_mixin(base, names):
    from torch_mgda.transformers import MGDAMixin

    return type("Balanced", (MGDAMixin, base), {"name_terms": lambda self, inputs: names})


# A loss whose value cancels over the batch, as that of every on-policy gradient method does.


def policy_loss(policy, x, actions, advantages):
    """PPO's and GRPO's surrogate on fresh samples: the ratio is one, and only its slope counts."""
    chosen = policy(x).log_softmax(1).gather(1, actions[:, None])[:, 0]
    return -((chosen - chosen.detach()).exp() * advantages).mean()


def rollouts(policy, x):
    actions = torch.multinomial(policy(x).softmax(1), 1)[:, 0]
    rewards = (actions == (x[:, 0] > 0)).float() + 0.1 * torch.randn(len(x))
    return actions, (rewards - rewards.mean()) / rewards.std()


def test_micro_batches_of_a_policy_loss_give_the_large_batchs_gradient():
    def gradient_lengths(parts):
        torch.manual_seed(0)
        policy, lengths = nn.Linear(4, 3), []
        optimizer = MGDAOptimizer.balanced(torch.optim.SGD(policy.parameters(), 0.0))
        for step in range(20):
            x = batch(step, 32)
            optimizer.zero_grad()
            for piece in zip(*(t.chunk(parts) for t in (x, *rollouts(policy, x)))):
                (optimizer.combine({"policy": policy_loss(policy, *piece)}) / parts).backward()
            lengths.append(policy.weight.grad.norm())
            optimizer.step()
        return torch.stack(lengths)

    torch.testing.assert_close(gradient_lengths(4), gradient_lengths(1), rtol=0.05, atol=0)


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


def on_ranks_a_policy_loss_over_two_ranks(rank):
    torch.manual_seed(0)
    policy, lengths = nn.Linear(4, 3), []
    model = DDP(policy)
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD(policy.parameters(), 0.05))
    for step in range(10):
        x = batch(step, 32)
        mine = [t.chunk(2)[rank] for t in (x, *rollouts(policy, x))]
        optimizer.zero_grad()
        optimizer.combine({"policy": policy_loss(model, *mine)}).backward()
        lengths.append(float(policy.weight.grad.norm()))
        optimizer.step()
    assert min(lengths) > 1e-3, f"the gradient's length, step by step: {lengths}"


def test_two_ranks_keep_the_gradient_of_a_policy_loss(ranks):
    ranks("a_policy_loss_over_two_ranks")


# A limit takes its weight from the other losses' values.


def test_a_limit_on_kl_holds_beside_a_policy_loss():
    torch.manual_seed(0)
    policy, found = nn.Linear(4, 3), []
    nn.init.zeros_(policy.weight), nn.init.zeros_(policy.bias)
    adam = torch.optim.Adam(policy.parameters(), 0.005)
    optimizer = MGDAOptimizer.balanced(adam, limits={"kl": 0.05})
    for step in range(500):
        x = batch(step, 64)
        logs = policy(x).log_softmax(1)
        kl = (logs.exp() * (logs + torch.tensor(3.0).log())).sum(1).mean()
        optimizer.zero_grad()
        losses = {"policy": policy_loss(policy, x, *rollouts(policy, x)), "kl": kl}
        optimizer.combine(losses).backward()
        optimizer.step()
        found.append(kl.item())
    assert sum(found[-100:]) / 100 < 0.1


# DDP looks for unused parameters anew in each forward pass.


def on_ranks_a_head_for_each_micro_batch(rank):
    def gradients(combined):
        model = DDP(TwoHeads(), find_unused_parameters=True)
        optimizer = MGDAOptimizer.balanced(torch.optim.SGD(model.parameters(), 0.1))
        for task in "ab":
            with model.no_sync() if task == "a" else contextlib.nullcontext():
                losses = model(batch(rank), task)
                ((optimizer.combine(losses) if combined else losses[task]) / 2).backward()
        return [param.grad for param in model.parameters()]

    for plain, ours in zip(gradients(False), gradients(True)):
        assert 0.5 < ours.norm() / plain.norm() < 2


def test_ddp_accumulates_micro_batches_that_use_different_heads(ranks):
    ranks("a_head_for_each_micro_batch")


# Re-entrant checkpointing has no gradient unless its input asks for one.


def test_lora_under_reentrant_checkpointing_is_trained_or_refused(tmp_path):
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
    try:
        moved = adapters_move(with_mixin(transformers.Trainer, ["loss"]))
    except (RuntimeError, ValueError, NotImplementedError) as error:
        assert "use_reentrant=False" in str(error)
    else:
        assert moved, "the adapters got no gradient, and nothing was refused"


# Under fp16, trainers that divide the loss themselves have a GradScaler's factor on top.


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


# A tensor of one row is no scalar.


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


# Accelerate's and Fabric's wrappers step their GradScaler inside `step`.


def scaled_by_accelerate(optimizer):
    accelerator = pytest.importorskip("accelerate").Accelerator(cpu=True)
    accelerator.scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20)
    return accelerator.prepare(optimizer), accelerator.backward


def scaled_by_fabric(optimizer):
    lightning = pytest.importorskip("lightning.fabric")
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20)
    plugin = lightning.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    fabric = lightning.Fabric(accelerator="cpu", plugins=plugin)
    return fabric.setup_optimizers(optimizer), fabric.backward


@pytest.mark.parametrize("prepare", [scaled_by_accelerate, scaled_by_fabric])
def test_around_a_prepared_optimizer_the_loss_scale_comes_down(prepare):
    model = TwoHeads()
    prepared, backward = prepare(torch.optim.Adam(model.parameters()))
    try:
        optimizer, before = MGDAOptimizer.balanced(prepared), flat(model)
    except TypeError:
        return  # a refusal of this order is fine too
    for step in range(30):  # the first few overflow, as they do in any fp16 run
        with torch.autocast("cpu", torch.float16):
            losses = model(batch(step))
        optimizer.zero_grad()
        backward(optimizer.combine(losses))
        optimizer.step()
    assert not torch.equal(flat(model), before), "all 30 steps were skipped"


def test_around_a_prepared_optimizer_micro_batches_are_no_steps():
    accelerate, model = pytest.importorskip("accelerate"), TwoHeads()
    accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=4)
    prepared = accelerator.prepare(torch.optim.Adam(model.parameters()))
    try:
        optimizer = MGDAOptimizer.balanced(prepared)
    except TypeError:
        return
    for step in range(8):
        with accelerator.accumulate(model):
            accelerator.backward(optimizer.combine(model(batch(step))))
            optimizer.step()
            optimizer.zero_grad()
    assert optimizer.summary().steps == 2


# bitsandbytes leaves each frozen weight on its `ctx`.


def test_a_measuring_step_does_not_copy_all_of_a_quantised_model():
    bnb = pytest.importorskip("bitsandbytes")
    torch.manual_seed(0)
    frozen = nn.Sequential(
        *(bnb.nn.Linear4bit(64, 64, bias=False, quant_type="nf4").to("cpu") for _ in range(8))
    )
    adapter, nodes, most = nn.Linear(4, 64), [], []
    for layer in frozen:
        layer.register_forward_hook(lambda _, __, output: nodes.append(output.grad_fn))
    originals = {layer.weight.data_ptr() for layer in frozen}

    def count_copies(_):  # when a backward pass has come through all the frozen layers
        most.append(sum(node.tensors[1].data_ptr() not in originals for node in nodes))

    hidden = adapter(batch(0))
    hidden.register_hook(count_copies)
    z = frozen(hidden)
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(adapter.parameters()))
    optimizer.combine({"a": z.square().mean(), "b": (z - 1).abs().mean()}).backward()
    assert max(most) <= 1, f"copies of {max(most)} of the 8 weights were alive at once"


# MPS has no float64.


def test_a_checkpoint_can_be_mapped_to_mps():
    """`torch.load(map_location="mps")`, Accelerate and MMEngine move every tensor in it there."""

    def dtypes(value):
        if isinstance(value, dict | list | tuple):
            items = value.values() if isinstance(value, dict) else value
            return set().union(*map(dtypes, items))
        return {value.dtype} if torch.is_tensor(value) else set()

    model = TwoHeads()
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(model.parameters()))
    optimizer.combine(model(batch(0))).backward()
    optimizer.step()
    assert torch.float64 not in dtypes(optimizer.state_dict())


# Optimizers with the interface of Apex's and Transformer Engine's.


class TakesTheScaler(torch.optim.Optimizer):
    """GradScaler's older contract: `step` is handed the scaler, and must unscale by itself."""

    _step_supports_amp_scaling = True

    def __init__(self, params):
        super().__init__(params, {"lr": 0.01})

    @torch.no_grad()
    def step(self, closure=None, grad_scaler=None):
        factor = grad_scaler.get_scale() if grad_scaler else 1.0
        for param in self.param_groups[0]["params"]:
            param -= 0.01 * param.grad / factor


def test_an_optimizer_that_takes_the_grad_scaler_gets_it():
    def trained(wrap):
        model, scaler = TwoHeads(), torch.amp.GradScaler("cpu")
        optimizer, losses = wrap(TakesTheScaler(model.parameters())), model(batch(0))
        combine = getattr(optimizer, "combine", lambda losses: sum(losses.values()))
        scaler.scale(combine(losses)).backward()
        scaler.step(optimizer)
        return flat(model)

    plain = trained(lambda optimizer: optimizer)
    torch.testing.assert_close(trained(lambda o: MGDAOptimizer.balanced(o, within=1)), plain)


def test_zero_grad_may_take_no_argument():
    class Plain(torch.optim.SGD):
        def zero_grad(self):
            super().zero_grad()

    MGDAOptimizer.balanced(Plain(TwoHeads().parameters())).zero_grad()


# TRL's activation offloading hands out each saved tensor once.


def test_activation_offloading_works_or_is_refused_by_name():
    offloading = pytest.importorskip("trl.models.activation_offloading")
    model = TwoHeads()
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(model.parameters()))
    try:
        with offloading.OffloadActivations(use_pin_memory=False, use_streams=False):
            optimizer.combine(model(batch(0))).backward()
    except Exception as error:
        assert "offload" in str(error).lower(), f"a raw error: {error!r}"


# MMEngine's ZeroRedundancyOptimizer has an empty state on all ranks but the first.


def test_the_hook_takes_mmengines_zero_redundancy_optimizer(tmp_path, monkeypatch):
    optim = pytest.importorskip("mmengine.optim")
    from torch_mgda.mmengine import MGDAHook

    # One process plays a rank other than the first.
    monkeypatch.setattr("mmengine.optim.optimizer.zero_optimizer.is_main_process", lambda: False)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
    dist.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    try:
        zero = optim.ZeroRedundancyOptimizer(TwoHeads().parameters(), "Adam", lr=0.01)
        runner = types.SimpleNamespace(optim_wrapper=optim.OptimWrapper(zero))
        MGDAHook().before_run(runner)
    finally:
        dist.destroy_process_group()
    assert isinstance(runner.optim_wrapper.optimizer, MGDAOptimizer)


# All ranks must issue their collectives in one order.


def on_ranks_order_of_collectives(rank):
    apart, calls = dist.new_group(), []  # a group of its own, so that a wrong order cannot hang

    class SyncBatchNorm(torch.autograd.Function):  # stands in for torch's, which needs a GPU
        @staticmethod
        def forward(ctx, x):
            return x.clone()

        @staticmethod
        def backward(ctx, gradient):
            calls.append("norm")
            dist.all_reduce(gradient.sum(0), group=apart)
            return gradient

    class Norm(nn.Module):
        forward = staticmethod(SyncBatchNorm.apply)

    def reduce_bucket(_, bucket):
        calls.append("bucket")
        work = dist.all_reduce(bucket.buffer().div_(2), async_op=True)
        return work.get_future().then(lambda done: done.value()[0])

    def orders(combined):
        bare = TwoHeads()
        bare.trunk.extend([Norm(), nn.Linear(8, 8)])
        model = DDP(bare, find_unused_parameters=True, bucket_cap_mb=1e-5)
        model.register_comm_hook(None, reduce_bucket)
        optimizer = MGDAOptimizer.balanced(torch.optim.SGD(model.parameters(), 0.1), every=9)
        for step in range(2):
            calls.clear()
            optimizer.zero_grad()
            losses = model(batch(rank), "a" if step and rank else "ab")
            (optimizer.combine(losses) if combined else sum(losses.values())).backward()
            optimizer.step()
        dist.all_gather_object(both := [None, None], calls)
        return both

    first, second = orders(combined=False)
    assert first == second
    try:
        first, second = orders(combined=True)
    except ValueError as error:
        assert "different tasks" in str(error)
    else:
        assert first == second, f"rank 0: {first}; rank 1: {second}"


def test_a_rank_that_lacks_a_task_keeps_the_order_of_collectives(ranks):
    ranks("order_of_collectives")


# Under no_sync, `.grad` is a rank's own, and says nothing about the step.


def on_ranks_a_micro_batch_without_labels(rank):
    model = DDP(TwoHeads())
    adam = torch.optim.Adam(model.parameters())
    optimizer = MGDAOptimizer.balanced(adam, every=9, limits={"b": 0.1})
    for step in range(3):
        optimizer.zero_grad()
        for part in range(2):
            with contextlib.nullcontext() if part else model.no_sync():
                losses = model(batch(4 * step + 2 * part + rank))
                if (step, part, rank) == (1, 0, 1):
                    losses = dict.fromkeys(losses, 0.0)
                (optimizer.combine(losses) / 2).backward()
        optimizer.step()
    dist.all_gather_object(both := [None, None], optimizer.report.weights.tolist())
    assert both[0] == both[1], f"the ranks' weights: {both}"


def test_the_ranks_keep_one_state_after_a_micro_batch_without_labels(ranks):
    ranks("a_micro_batch_without_labels")


# Which optimizers set the length of their own step.


def on_ranks_zero_is_its_optimizer(rank):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    def trained(build):
        model = DDP(TwoHeads())
        optimizer = MGDAOptimizer.balanced(build(list(model.parameters())), every=9)
        for _ in range(5):
            optimizer.zero_grad()
            optimizer.combine(model(batch(rank))).backward()
            optimizer.step()
        return optimizer.report.weights

    torch.testing.assert_close(
        trained(lambda params: ZeroRedundancyOptimizer(params, torch.optim.Adam, lr=0.03)),
        trained(lambda params: torch.optim.Adam(params, lr=0.03)),
        rtol=1e-3,
        atol=0,
    )


def test_sharding_adams_state_does_not_change_the_weights(ranks):
    ranks("zero_is_its_optimizer")


# PyTorch leaves its fast path for encoders under any TorchFunctionMode.


def test_the_record_does_not_change_a_frozen_encoders_output():
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(8, 2, 8, batch_first=True)
    teacher, x = nn.TransformerEncoder(layer, 1).eval(), torch.randn(2, 4, 8)
    padding = torch.arange(4) >= torch.tensor([[4], [2]])
    with torch.no_grad():
        expected = teacher(x, src_key_padding_mask=padding)
    with record_terms(), torch.no_grad():
        torch.testing.assert_close(teacher(x, src_key_padding_mask=padding), expected)


# The garbage collector does not list frozen objects.


def on_ranks_join_after_gc_freeze(rank):
    model = DDP(TwoHeads())
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD(model.parameters(), 0.1))
    gc.freeze()  # as is done to keep a DataLoader's workers from copying memory
    try:
        with model.join():  # the batches are even here, so that nothing can hang
            optimizer.combine(model(batch(rank))).backward()
    except NotImplementedError:
        return
    finally:
        gc.unfreeze()
    raise AssertionError("join() was not refused")


def test_join_is_refused_after_gc_freeze_too(ranks):
    ranks("join_after_gc_freeze")


# Two ranks over gloo on loopback. They start once, as that takes longer than all their checks.


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    env = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": LOOPBACK}
    command = [sys.executable, __file__, str(folder)]
    started = [subprocess.Popen([*command, str(rank)], env=env) for rank in range(2)]
    try:
        for process in started:
            process.wait(180)
    finally:
        for process in started:
            process.kill()

    def check(name):
        for rank in range(2):
            if failure := json.loads((folder / f"{rank}.json").read_text())[name]:
                pytest.fail(f"rank {rank}: {failure}", pytrace=False)

    return check


def run_rank(folder, rank):
    warnings.simplefilter("ignore")
    wait, results = datetime.timedelta(seconds=15), {}
    for name, check in list(globals().items()):
        if name.startswith("on_ranks_"):
            dist.init_process_group("gloo", f"file://{folder}/{name}", wait, 2, rank)
            try:
                results[name.removeprefix("on_ranks_")] = check(rank)
            except Exception:
                results[name.removeprefix("on_ranks_")] = traceback.format_exc()
            (folder / f"{rank}.json").write_text(json.dumps(results))
            dist.destroy_process_group()


if __name__ == "__main__":
    run_rank(Path(sys.argv[1]), int(sys.argv[2]))
