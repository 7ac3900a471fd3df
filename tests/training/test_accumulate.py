import pytest
import torch

from tests.reference import (
    Net,
    auto,
    batches,
    check_gradients,
    check_parameters,
    close,
    expected_gradients,
    mgda,
    train,
)

pytestmark = pytest.mark.usefixtures("device")


@pytest.mark.parametrize(
    "options", [{}, {"normalize": "loss+", "rescale": "none"}, {"batched": True}]
)
@pytest.mark.parametrize("divide", ["losses", "result"])
@pytest.mark.parametrize("closed", [True, False], ids=["by combine", "by step"])
def test_equals_the_large_batch(options, divide, closed):
    model, expected, data = Net(), Net(), batches(4)
    optimizer, large = mgda(model, **options), mgda(expected, **options)
    for _ in range(2):
        optimizer.zero_grad()
        for x in data:
            losses = {
                n: loss / 4 if divide == "losses" else loss for n, loss in model.losses(x).items()
            }
            total = optimizer.combine(losses, accumulate=not closed or x is not data[-1])
            (total / 4 if divide == "result" else total).backward()
        optimizer.step()
        check_parameters(model, train(expected, large, [torch.cat(data)]))
        close(optimizer.report.gram, large.report.gram)


def test_each_micro_batch_may_hold_other_tasks():
    model, data = Net(), batches(3)
    optimizer = mgda(model)
    losses = {name: model.losses(x)[name] for name, x in zip("bca", data)}
    expected = expected_gradients(losses, model.parameters())
    for name, loss in losses.items():
        optimizer.combine({name: loss}, accumulate=name != "a").backward()
    check_gradients(expected)


def test_zero_grad_drops_the_store():
    model, expected, data = Net(), Net(), batches(2)
    optimizer = mgda(model)
    optimizer.combine(model.losses(data[0]), accumulate=True).backward()
    check_parameters(
        train(model, optimizer, data[1:]), train(expected, mgda(expected), data[1:]), 0
    )


def test_refusals():
    model, (x,) = Net(), batches(1)
    with pytest.raises(NotImplementedError, match="exact mode"):
        mgda(model, sketch=8).combine(model.losses(x), accumulate=True)
    with pytest.raises(NotImplementedError, match="exact mode"):
        mgda(model).combine(model.losses(x), features=model.trunk(x), accumulate=True)
    optimizer = mgda(model)
    first = optimizer.combine(model.losses(x), accumulate=True)
    last = optimizer.combine({"a": model.losses(x)["a"]})
    (1024 * first).backward()
    with pytest.raises(RuntimeError, match="before the next combine"):
        last.backward()
    with pytest.raises(RuntimeError, match="GradScaler"):
        optimizer.step()
    check_parameters(model, Net(), 0)


@pytest.mark.parametrize("divide", ["losses", "result", "result, under a scaler", "flag"])
@pytest.mark.parametrize("clear", ["optimizer", "model", "model, to zero"])
def test_auto_equals_the_large_batch_and_clipping_sees_it(divide, clear, device):
    model, expected = Net().double(), Net().double()
    optimizer, large, ages = auto(model), auto(expected), set()
    scaler = torch.amp.GradScaler(device.type, enabled="scaler" in divide)
    for number, whole in enumerate(batches(16, 64)):
        if number in (2, 12):  # an abandoned step leaves no trace
            optimizer.combine(model.losses(9 * whole.double())).backward()
        (optimizer if clear == "optimizer" else model).zero_grad(set_to_none="zero" not in clear)
        for part, x in enumerate(whole.double().chunk(4)):
            losses = {n: y / 4 if divide == "losses" else y for n, y in model.losses(x).items()}
            total = optimizer.combine(losses, accumulate=divide == "flag" and part < 3)
            scaler.scale(total if divide == "losses" else total / 4).backward()
        scaler.unscale_(optimizer)
        large.zero_grad()
        large.combine(expected.losses(whole.double())).backward()
        close(*(torch.nn.utils.clip_grad_norm_(net.parameters(), 0.5) for net in (model, expected)))
        scaler.step(optimizer)
        scaler.update()
        large.step()
        model.zero_grad()
        close(optimizer.report.losses, large.report.losses)
        ages.add(optimizer.report.age)
    check_parameters(model, expected)
    assert len(ages) > 1


def test_joint_micro_batches_may_hold_other_tasks():
    model, data = Net(), batches(3)
    optimizer = mgda(model, micro_batches="joint")
    losses = {name: model.losses(x)[name] for name, x in zip("bca", data)}
    expected = expected_gradients(losses, model.parameters())
    for name, loss in losses.items():
        optimizer.combine({name: loss}).backward()
    check_gradients(expected)


def test_joint_micro_batches_say_that_a_sketch_cannot_join_them():
    model = Net()
    optimizer = auto(model, sketch=64)
    with pytest.warns(UserWarning, match="not exactly the large batch") as caught:  # noqa: PT031
        for x in batches(3):
            optimizer.combine(model.losses(x)).backward()
    assert len(caught) == 1
