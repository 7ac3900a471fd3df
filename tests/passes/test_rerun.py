"""Backward passes that cannot simply be repeated."""

import contextlib
import copy
import functools

import pytest
import torch
from torch import nn
from torch.utils import checkpoint as checkpointing
from torch.utils.checkpoint import checkpoint

from tests.reference import (
    Net,
    batches,
    check_gradients,
    close,
    expected_gradients,
    losses_of,
    mgda,
)
from torch_mgda import MGDAOptimizer

pytestmark = pytest.mark.usefixtures("device")

MODES = {"exact": {}, "batched": {"batched": True}, "sketch": {"sketch": 2**20}}


@pytest.fixture(params=MODES)
def options(request):
    return MODES[request.param]


def losses(model, x, trunk):
    features = trunk(x)
    return losses_of({task: head(features) for task, head in model.heads.items()}, x)


def check(model, trunk, plain_trunk, options):
    (x,) = batches(1)
    torch.manual_seed(1)
    expected = expected_gradients(losses(model, x, plain_trunk), model.parameters())
    torch.manual_seed(1)
    mgda(model, **options).combine(losses(model, x, trunk)).backward()
    check_gradients(expected)


def square_that(how):
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, a):
            if how == "overwrites what it saved":
                ctx.save_for_backward(a.clone())
            ctx.copy, ctx.stack = a.clone(), [a.clone()]
            hidden.append(a.clone())
            return a * a

        @staticmethod
        def backward(ctx, incoming):
            if how == "overwrites what it saved":  # as Triton kernels do, unseen by autograd
                return ctx.saved_tensors[0].data.mul_(2 * incoming).clone()
            if how == "overwrites an attribute":
                return ctx.copy.mul_(2 * incoming).clone()
            if how == "uses up its attributes":
                del ctx.copy
                return 2 * ctx.stack.pop() * incoming
            if how == "overwrites a workspace":
                return hidden[-1].mul_(2 * incoming).clone()
            if how == "drops out":
                return nn.functional.dropout(2 * ctx.copy * incoming)
            return 2 * ctx.copy * incoming.clamp(-1e-3, 1e-3)

    hidden = []
    return Square.apply


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "how", ["overwrites what it saved", "overwrites an attribute", "uses up its attributes"]
)
def test_kernels_that_spoil_their_context(how, options):
    model, square = Net(), square_that(how)
    check(model, lambda x: square(model.trunk(x)), lambda x: model.trunk(x) ** 2, options)


def test_an_in_place_change_of_a_saved_tensor_is_still_an_error():
    class Exp(torch.autograd.Function):
        forward = staticmethod(lambda ctx, a: ctx.save_for_backward(a) or a.exp())
        backward = staticmethod(lambda ctx, incoming: ctx.saved_tensors[0].exp() * incoming)

    model = Net()
    hidden = model.trunk[0](batches(1)[0])
    y = Exp.apply(hidden)
    hidden.add_(1)
    with pytest.raises(RuntimeError, match="inplace"):
        mgda(model).combine([y.sum(), y.std()]).backward()


def test_the_net_names_a_function_that_cannot_be_repeated(options):
    model, square = Net(), square_that("overwrites a workspace")
    with pytest.raises(RuntimeError, match=r"of Square gives another result.*work on a copy"):
        check(model, lambda x: square(model.trunk(x)), model.trunk, options)
    assert all(param.grad is None for param in model.parameters())


def test_the_net_names_a_function_that_is_not_linear():
    model, square = Net(), square_that("clips")
    total = mgda(model).combine(losses(model, batches(1)[0], lambda x: square(model.trunk(x))))
    with pytest.warns(RuntimeWarning, match="of Square is not linear"):
        total.backward()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_net_allows_for_dropout_and_precision_and_ends(dtype):
    model, square, passes = Net().to(dtype), square_that("drops out"), []
    optimizer = mgda(model)
    for x in batches(3):
        passes.append(0)
        features = square(model.trunk(x.to(dtype)))
        features.register_hook(lambda _: passes.append(passes.pop() + 1))
        optimizer.combine(losses(model, x, lambda _, z=features: z)).backward()
    assert passes == [3 + 4, 3 + 4, 3]


def test_a_function_is_not_refused_for_its_name(options):
    class CheckpointFunction(torch.autograd.Function):
        forward = staticmethod(lambda ctx, a: a.clone())
        backward = staticmethod(lambda ctx, incoming: incoming)

    model = Net()
    check(model, lambda x: CheckpointFunction.apply(model.trunk(x)), model.trunk, options)


def test_checkpointed_dropout(options):
    model = Net()
    model.trunk.insert(1, nn.Dropout())
    check(
        model, functools.partial(checkpoint, model.trunk, use_reentrant=False), model.trunk, options
    )


def test_selective_checkpointing(options):
    model = Net()
    keep = functools.partial(
        checkpointing.create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default]
    )
    trunk = functools.partial(checkpoint, model.trunk, use_reentrant=False, context_fn=keep)
    check(model, trunk, model.trunk, options)


def test_a_context_that_can_be_entered_only_once_is_refused():
    @contextlib.contextmanager
    def once():
        yield

    model = Net()
    trunk = functools.partial(
        checkpoint, model.trunk, use_reentrant=False, context_fn=lambda: (once(), once())
    )
    with pytest.raises(RuntimeError, match="context_fn"):
        check(model, trunk, model.trunk, {})


@pytest.mark.parametrize("layout", ["one region", "nested", "a batch each"])
@pytest.mark.parametrize("more", [{}, {"every": 2, "method": lambda _: [1.0, 0.0, 1.0]}])
def test_checkpointed_batch_norm_counts_as_with_the_plain_sum(layout, more, options):
    model = Net()
    model.trunk.insert(1, nn.BatchNorm1d(8))
    model.stem = nn.Linear(5, 5)
    plain, optimizer = (
        copy.deepcopy(model),
        MGDAOptimizer(torch.optim.SGD(model.parameters(), 0.0), **options | more),
    )

    def named(net, x):
        region = functools.partial(checkpoint, net.trunk, use_reentrant=False)
        if layout == "nested":
            region = functools.partial(
                checkpoint, lambda x, f=region: f(x.sin()).sin(), use_reentrant=False
            )
        if layout == "a batch each":
            return {t: losses(net, net.stem(x) if t == "b" else x, region)[t] for t in "abc"}
        return losses(net, x.requires_grad_(), region)

    for x in batches(2):
        sum(named(plain, x).values()).backward()
        optimizer.combine(named(model, x)).backward()
        optimizer.step()
    # Separate regions may be recomputed in another order, which a running average notices.
    tolerance = 0.02 if layout == "a batch each" else 1e-6
    ours, theirs = (net.trunk[1].state_dict() for net in (model, plain))
    torch.testing.assert_close(ours, theirs, atol=tolerance, rtol=0)


@pytest.mark.parametrize("every", [1, 2])
@pytest.mark.parametrize("when", ["before combine", "after combine"])
def test_freezing_between_forward_and_backward(when, every, options):
    model, (x, y) = Net(), batches(2)
    optimizer = mgda(model, every=every, **options)
    optimizer.combine(model.losses(y)).backward()
    optimizer.step()
    optimizer.zero_grad()
    named = model.losses(x)
    total = optimizer.combine(named) if when == "after combine" else None
    for frozen in (model.heads.a, model.trunk[0]):
        frozen.requires_grad_(False)
    (optimizer.combine(named) if total is None else total).backward()
    assert [p.grad is not None for p in model.parameters()] == [
        p.requires_grad for p in model.parameters()
    ]


@pytest.mark.parametrize("rule", ["balanced", "auto"])
def test_a_function_that_returns_the_same_buffer_each_time(rule, options):
    class Graphed(torch.autograd.Function):
        forward = staticmethod(lambda ctx, a, write: setattr(ctx, "write", write) or a.clone())
        backward = staticmethod(lambda ctx, incoming: (ctx.write(incoming).detach(), None))

    def gradient(static):
        model, (x,) = Net(), batches(1)
        layer, rest = model.trunk[0], model.trunk[1:]
        write = torch.zeros_like(layer.bias).copy_ if static else torch.clone
        named = losses(
            model, x, lambda x: rest(x @ layer.weight.T + Graphed.apply(layer.bias, write))
        )
        getattr(MGDAOptimizer, rule)(torch.optim.Adam(model.parameters()), **options).combine(
            named
        ).backward()
        return layer.bias.grad

    close(gradient(static=True), gradient(static=False), 0)


@pytest.mark.parametrize("rule", ["balanced", "auto"])
@pytest.mark.parametrize("hooked", ["a leaf", "a sum of leaves"])
def test_a_loss_whose_hook_runs_its_own_backward_pass_is_refused(rule, hooked):
    model, (x,) = Net(), batches(1)
    cached = torch.ones((), requires_grad=True)
    cached = cached if hooked == "a leaf" else cached + 1

    def replay(incoming):
        with torch.enable_grad():
            (incoming * model.losses(x)["b"]).backward()

    cached.register_hook(replay)
    optimizer = getattr(MGDAOptimizer, rule)(torch.optim.Adam(model.parameters()))
    with pytest.raises(RuntimeError, match=r"(?i)cache.*plain form"):
        optimizer.combine({"a": model.losses(x)["a"], "b": 0.5 * cached}).backward()
    assert all(param.grad is None for param in model.parameters())
