"""Mixed precision, clipping, checkpointing and compilation."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from functorch.compile import make_boxed_func
from torch import nn
from torch._dynamo.backends.common import aot_autograd
from torch.utils.checkpoint import checkpoint

from tests.reference import (
    Net,
    batches,
    check_gradients,
    check_parameters,
    close,
    expected_gradients,
    losses_of,
    mgda,
    train,
)
from torch_mgda import MGDAOptimizer
from torch_mgda.support import internals

pytestmark = pytest.mark.usefixtures("device")

MODES = ["exact", "features", "sketch"]


def backward(model, x, mode, forward=None, scale=lambda loss: loss, optimizer=None):
    optimizer = optimizer or mgda(model, sketch=2**20 if mode == "sketch" else None)
    outputs, features = (forward or model)(x)
    optimizer.zero_grad()
    scale(
        optimizer.combine(losses_of(outputs, x), features=features if mode == "features" else None)
    ).backward()
    return optimizer


def reference(model, x, mode):
    outputs, features = model(x)
    at = [features] if mode == "features" else None
    return expected_gradients(losses_of(outputs, x), model.parameters(), features=at)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("precision", ["autocast", "parameters"])
def test_bfloat16(mode, precision, device):
    model, (x,) = Net(), batches(1)
    if precision == "parameters":
        model, x = model.bfloat16(), x.bfloat16()
    else:
        model.forward = torch.autocast(device.type, torch.bfloat16)(model.forward)
    backward(model, x, mode)
    # The sketch's weighted pass rounds differently from the reference's per-task passes.
    check_gradients(reference(model, x, mode), 0.05 if mode == "sketch" else 0.02)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("fused", [False, True])
def test_grad_scaler(mode, fused, device):
    def start():
        model = Net()
        adam = torch.optim.Adam(model.parameters(), 0.01, eps=0.1, fused=fused)  # not scale-free
        return model, MGDAOptimizer(
            adam, rescale="none", sketch=2**20 if mode == "sketch" else None
        )

    (model, optimizer), (expected, plain) = start(), start()
    scaler = torch.amp.GradScaler(device.type, init_scale=2.0**10)
    for number, x in enumerate(batches(4)):
        overflows = number == 1
        backward(model, x * torch.inf if overflows else x, mode, None, scaler.scale, optimizer)
        scaler.step(optimizer)
        scaler.update()
        if not overflows:
            backward(expected, x, mode, optimizer=plain).step()
            close(optimizer.report.weights, plain.report.weights)
        check_parameters(model, expected)
    assert scaler.get_scale() == 2**9


def test_the_loss_scale_rescues_small_float16_gradients(device):
    model, (x,) = Net(), batches(1)
    expected = expected_gradients(
        [1e-8 * loss for loss in model.losses(x).values()], model.parameters()
    )
    optimizer, scaler = mgda(model), torch.amp.GradScaler(device.type, init_scale=2.0**28)
    with torch.autocast(device.type, torch.float16):
        total = optimizer.combine([1e-8 * loss for loss in model.losses(x).values()])
    scaler.scale(total).backward()
    scaler.unscale_(optimizer)
    check_gradients(expected, 0.01)


def test_clipping():
    model, (x,) = Net(), batches(1)
    expected = reference(model, x, "exact")
    norm = torch.cat([gradient.flatten() for gradient in expected.values()]).norm()
    backward(model, x, "exact")
    close(nn.utils.clip_grad_norm_(model.parameters(), 0.1), norm)
    check_gradients({param: gradient * 0.1 / norm for param, gradient in expected.items()})


def checkpointed(model, reentrant):
    def forward(x):
        features = checkpoint(model.trunk[2:], model.trunk[:2](x), use_reentrant=reentrant)
        return {
            n: checkpoint(h, features, use_reentrant=reentrant) for n, h in model.heads.items()
        }, features

    return forward


@pytest.mark.parametrize("mode", MODES)
def test_activation_checkpointing(mode):
    model, (x,) = Net(), batches(1)
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        backward(model, x, mode, checkpointed(model, True))
    assert all(param.grad is None for param in model.parameters())
    backward(model, x, mode, checkpointed(model, False))
    check_gradients(reference(model, x, mode))


def test_another_hidden_backward_pass_is_refused():
    model, (x,) = Net(), batches(1)

    class Reversible(torch.autograd.Function):
        @staticmethod
        def forward(ctx, hidden):
            ctx.hidden = hidden.detach().requires_grad_()
            return model.trunk[2](hidden)

        @staticmethod
        def backward(ctx, gradient):
            with torch.enable_grad():
                model.trunk[2](ctx.hidden).backward(gradient)
            return ctx.hidden.grad

    y = Reversible.apply(model.trunk[0](x))
    with pytest.raises(RuntimeError, match="backward pass of its own"):
        mgda(model).combine([y.sum(), y.std()]).backward()
    assert model.trunk[2].weight.grad is None


@pytest.fixture
def compiler():
    torch.compiler.reset()
    yield
    torch.compiler.reset()


@pytest.mark.parametrize("mode", MODES)
def test_compile(mode, compiler):
    model, (x,) = Net(), batches(1)
    expected = reference(model, x, mode)
    (model.trunk if mode == "features" else model).compile(backend="aot_eager")
    backward(model, x, mode)
    check_gradients(expected)


def test_compile_around_combine(compiler):
    model, expected, data = Net(), Net(), batches(2)
    optimizer = mgda(model)
    forward = torch.compile(lambda x: optimizer.combine(model.losses(x)), backend="aot_eager")
    for x in data:
        optimizer.zero_grad()
        forward(x).backward()
        optimizer.step()
    check_parameters(model, train(expected, mgda(expected), data))


def run_passes_on_another_thread(monkeypatch):
    """As on a GPU, where the autograd engine has a thread of its own."""
    grad = torch.autograd.grad

    def threaded(*args, **kwargs):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(grad, *args, **kwargs).result()

    monkeypatch.setattr(torch.autograd, "grad", threaded)


def test_inductor_after_an_ordinary_backward(compiler, monkeypatch):
    model, (x,) = Net(), batches(1)
    expected, compiled = reference(model, x, "exact"), torch.compile(model.losses)
    sum(compiled(x).values()).backward()
    run_passes_on_another_thread(monkeypatch)
    for batched in (False, True):
        with pytest.raises(RuntimeError, match="donated buffers"):
            compiled(x)["a"].backward(retain_graph=True)
        optimizer = mgda(model, batched=batched)
        for _ in range(2):
            optimizer.zero_grad()
            optimizer.combine(compiled(x)).backward()
            check_gradients(expected)


@pytest.mark.parametrize("mode", ["exact", "sketch"])
def test_a_backward_pass_that_reuses_the_memory_of_its_results(mode, compiler):
    def like_a_cuda_graph(module, _):
        kept = []

        def replay(*inputs):
            results = module(*inputs)
            kept[:] = kept or [None if r is None else r.clone() for r in results]
            return [None if r is None else buffer.copy_(r) for buffer, r in zip(kept, results)]

        return make_boxed_func(replay)

    model, (x,) = Net(), batches(1)
    expected = reference(model, x, mode)
    backend = aot_autograd(
        fw_compiler=lambda m, _: make_boxed_func(m), bw_compiler=like_a_cuda_graph
    )
    model.trunk.compile(backend=backend)
    backward(model, x, mode)
    check_gradients(expected)


@pytest.mark.skipif(torch.__version__ < (2, 11), reason="it cannot compile a second version")
def test_saved_activations_are_not_copied_after_an_ordinary_backward(compiler, monkeypatch):
    model, (x,) = Net(), batches(1)
    expected = reference(model, x, "exact")
    compiled = torch.compile(model.losses, backend="aot_eager")
    sum(compiled(x).values()).backward()
    model.zero_grad()
    monkeypatch.setattr(internals, "hand_out_copies", pytest.fail)
    losses = compiled(x)
    assert internals.donates_buffers(losses["a"].grad_fn)
    mgda(model).combine(losses).backward()
    check_gradients(expected)


def test_a_cuda_graph_that_cannot_be_replayed_is_named(compiler):
    """On a stand-in, with the words of torch's own source."""
    source = Path(torch.__file__).parent / "_inductor/cudagraph_trees.py"
    assert internals.CUDA_GRAPH_FAULT in source.read_text()

    def replay(_):
        raise RuntimeError(f"an input tensor's deallocation {internals.CUDA_GRAPH_FAULT}")

    model, (x,) = Net(), batches(1)
    losses = torch.compile(model.losses, backend="aot_eager")(x)
    losses["a"].grad_fn.register_prehook(replay)
    with pytest.raises(RuntimeError, match=r"CUDA graph.*reduce-overhead"):
        mgda(model).combine(losses).backward()
