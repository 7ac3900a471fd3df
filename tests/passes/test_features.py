import pytest
import torch
from torch import nn

from tests.reference import (
    Net,
    batches,
    check_gradients,
    close,
    expected_gradients,
    losses_of,
    mgda,
)

pytestmark = pytest.mark.usefixtures("device")


def heads(model, features, x):
    return losses_of({name: head(features) for name, head in model.heads.items()}, x)


def check(model, losses, features, leaves=(), **options):
    params = [*model.parameters(), *leaves]
    shared = options.get("shared_params") or (list(model.trunk.parameters()) if leaves else None)
    expected = expected_gradients(losses, params, shared=shared, features=features)
    mgda(model, **options).combine(losses, features=features).backward()
    check_gradients(expected)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("shape", [(8, 6), (48,), (2, 4, 3, 2)])
def test_any_shape_and_one_pass_through_the_trunk(shape, batched):
    model, (x,), passes = Net(), batches(1), []
    inner = model.trunk(x)
    features = inner.reshape(shape)
    losses = heads(model, features.view(8, 6), x)
    expected = expected_gradients(losses, model.parameters(), features=[features])
    inner.register_hook(passes.append)
    mgda(model, batched=batched).combine(losses, features=features).backward()
    check_gradients(expected)
    assert len(passes) == 1


def test_several_features_and_a_shared_neck():
    model, (x,) = Net(), batches(1)
    model.neck = nn.Linear(3, 3)
    u, v = model.trunk(x).chunk(2, 1)
    losses = [model.neck(u).square().sum(), (model.neck(u) * v).sum(), v.exp().sum()]
    check(model, losses, [u, v])


@pytest.mark.parametrize("options", [{}, {"sketch": 2**20}, {"batched": True}])
@pytest.mark.parametrize(
    "layout", ["nested", "a batch each", "one joined batch", "a chain", "a stem of its own"]
)
def test_where_features_would_mislead_the_parameters_are_compared(layout, options):
    model, (x, y), seen = Net(), batches(2), []
    model.stem = nn.Linear(5, 5)
    if layout == "nested":
        early = model.trunk[:2](x)
        features = [early, model.trunk[2:](early)]
        losses = [features[1].square().sum(), features[1].sum() + early.std(), early.exp().sum()]
    elif layout == "one joined batch":
        features = [model.trunk(torch.cat([x, y]))]
        losses = [model.heads.a(features[0][:8]).sum(), model.heads.b(features[0][8:]).std()]
    else:
        u, v = features = [model.trunk(model.stem(x) if "stem" in layout else x), model.trunk(y)]
        losses = [model.heads.a(u).sum(), 50 * model.heads.b(v).std()]
        losses += [(u - v).square().sum()] if layout == "a chain" else []
    expected = expected_gradients(losses, model.parameters())
    model.trunk[0].weight.register_hook(seen.append)
    with pytest.warns(UserWarning, match="compared on the parameters instead"):
        mgda(model, **options).combine(losses, features=features).backward()
    check_gradients(expected)
    assert len(seen) == 1


def test_a_pyramid_as_a_dict():
    model, (x,) = Net(), batches(1)
    early = model.trunk[:2](x)
    pyramid = {"p3": early[:, :6] * 1, "p4": model.trunk[2:](early)}
    losses = heads(model, sum(pyramid.values()), x)
    expected = expected_gradients(losses, model.parameters(), features=list(pyramid.values()))
    mgda(model).combine(losses, features=pyramid).backward()
    check_gradients(expected)


@pytest.mark.parametrize("every", [1, 2])
def test_retain_grad_holds_what_went_into_the_trunk(every):
    model = Net()
    optimizer = mgda(model, every=every)
    for x in batches(2):
        features = model.trunk(x)
        features.retain_grad()
        optimizer.zero_grad()
        optimizer.combine(heads(model, features, x), features=features).backward()
        weight = model.trunk[0].weight
        close(torch.autograd.grad(model.trunk(x), weight, features.grad)[0], weight.grad)
        optimizer.step()


def test_an_input_gets_the_plain_sum():
    model, x = Net(), batches(1)[0]
    leaf = x.clone().requires_grad_()
    features = model.trunk(leaf)
    check(model, heads(model, features, x), [features], leaves=[leaf])


def test_shared_params():
    model, (x,) = Net(), batches(1)
    features = model.trunk(x)
    check(
        model,
        heads(model, features, x),
        [features],
        shared_params=list(model.trunk[2].parameters()),
    )


def test_a_hook_on_the_features_fires_once():
    model, (x,) = Net(), batches(1)
    features = model.trunk(x)
    losses = heads(model, features, x)
    expected = expected_gradients(losses, model.trunk.parameters(), features=[features])
    features.register_hook(torch.neg)
    mgda(model).combine(losses, features=features).backward()
    check_gradients({param: -gradient for param, gradient in expected.items()})


def test_a_frozen_trunk_and_a_loss_with_only_its_own_parameters():
    model, (x,) = Net(), batches(1)
    for frozen in (False, True):
        model.trunk.requires_grad_(not frozen)
        model.zero_grad()
        features = model.trunk(x)
        losses = heads(model, features, x) | {"c": 7 * model.heads.c.bias.sum()}
        mgda(model).combine(losses, features=features).backward()
        close(model.heads.c.bias.grad, [7, 7, 7])


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("around", "'b' reaches the trunk by a path around"),
        ("apart", "'extra' does not depend"),
        ("copy", "around"),
        ("leaf", "detach"),
    ],
)
def test_refusals(fault, message):
    model, (x,) = Net(), batches(1)
    features = model.trunk(x)
    losses = heads(model, features, x)
    if fault == "around":
        losses["b"] = losses["b"] + model.trunk[0].weight.sum()
    if fault == "apart":
        losses["extra"] = model.heads.a.weight.square().sum()
    if fault == "copy":
        features, message = features.clone(), "does not depend"
    if fault == "leaf":
        features = features.detach().requires_grad_()
    with pytest.raises(ValueError, match=message):
        mgda(model).combine(losses, features=features)
