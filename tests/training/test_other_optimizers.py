"""Other libraries' optimizers, and their wrappers."""

import types

import pytest
import torch
import torch.distributed as dist

from tests.helpers.libraries import LOOPBACK, TwoHeads, batch
from torch_mgda import MGDAOptimizer


def test_a_keras_optimizer_is_named_in_the_refusal(monkeypatch, tmp_path):
    monkeypatch.setenv("KERAS_BACKEND", "torch")
    monkeypatch.setenv("KERAS_HOME", str(tmp_path))
    keras = pytest.importorskip("keras")
    with pytest.raises(TypeError, match=r"(?i)keras"):
        MGDAOptimizer.balanced(keras.optimizers.Adam())


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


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
    optimizer, before = MGDAOptimizer.balanced(prepared), flat(model)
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
    optimizer = MGDAOptimizer.balanced(prepared)
    for step in range(8):
        with accelerator.accumulate(model):
            accelerator.backward(optimizer.combine(model(batch(step))))
            optimizer.step()
            optimizer.zero_grad()
    assert optimizer.summary().steps == 2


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

    model = TwoHeads()
    model(batch(0))["a"].backward()
    MGDAOptimizer.balanced(Plain(model.parameters())).zero_grad()
    assert all(param.grad is None for param in model.parameters())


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
