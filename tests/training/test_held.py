"""Steps between measurements."""

import gc
import io

import pytest
import torch
from torch import nn

from tests.reference import (
    Net,
    auto,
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

pytestmark = pytest.mark.usefixtures("device")

MODES = {"exact": {}, "batched": {"batched": True}, "sketch": {"sketch": 2**16}, "features": {}}


def backward(model, optimizer, x, mode="exact", scale=lambda total: total):
    outputs, features = model(x)
    at = features if mode == "features" else None
    scale(optimizer.combine(losses_of(outputs, x), features=at)).backward()


def step(model, optimizer, x, mode="exact"):
    optimizer.zero_grad()
    backward(model, optimizer, x, mode)
    optimizer.step()


@pytest.mark.parametrize("mode", MODES)
def test_one_pass_gives_the_measured_weights_and_plain_heads(mode):
    model, data, passes = Net(), batches(3), []
    optimizer = mgda(model, every=3, **MODES[mode])
    step(model, optimizer, data[0], mode)
    weights = optimizer.report.weights
    for age, x in enumerate(data[1:], 1):
        losses = model.losses(x)
        expected = expected_gradients(losses, model.parameters(), weigh=lambda _: weights)
        with model.trunk[1].register_forward_hook(
            lambda _, __, y: y.register_hook(passes.append) and None
        ):
            step(model, optimizer, x, mode)
        check_gradients(expected)
        assert len(passes) == optimizer.report.age == age
        close(optimizer.report.weights, weights, 0)
        close(optimizer.report.losses, torch.stack(list(losses.values())))


@pytest.mark.parametrize("layout", ["zero weight", "stems", "shared_params", "outside", "joined"])
def test_every_kind_of_parameter(layout):
    model, data = Net(), batches(2)
    model.stems = nn.ModuleDict({task: nn.Linear(5, 5) for task in "abc"})
    shared = list(model.trunk[0].parameters()) if layout == "shared_params" else None
    held = nn.ModuleList([model.trunk[2], model.heads.a]) if layout == "outside" else model
    method = {"method": lambda _: [1.0, 0.0, 2.0]} if layout == "zero weight" else {}
    optimizer = mgda(held, every=2, shared_params=shared, **method)

    def losses(x, joined=layout == "joined"):
        if layout == "stems":
            return {
                task: losses_of(model(stem(x))[0], x)[task] for task, stem in model.stems.items()
            }
        outputs = model(x)[0]
        if joined:
            outputs = dict(zip("abc", torch.cat(list(outputs.values()), 1).split([1, 2, 3], 1)))
        return losses_of(outputs, x)

    optimizer.combine(losses(data[0])).backward()
    optimizer.step()
    model.zero_grad()
    weights = optimizer.report.weights
    shared = list(model.trunk[2].parameters()) if layout == "outside" else shared
    expected = expected_gradients(
        losses(data[1], joined=False), model.parameters(), shared=shared, weigh=lambda _: weights
    )
    optimizer.combine(losses(data[1])).backward()
    assert optimizer.report.age == 1
    check_gradients(expected)


def test_a_compiled_model_and_a_penalty():
    torch.compiler.reset()
    model, expected, data = Net(), Net(), batches(6)
    model.compile(backend="aot_eager")
    for net in (model, expected):
        optimizer = auto(net, every=3)
        for x in data:
            outputs, features = net(x)
            optimizer.zero_grad()
            (optimizer.combine(losses_of(outputs, x)) + features.square().mean()).backward()
            optimizer.step()
    check_parameters(model, expected)


def test_no_gradient_of_a_task_is_kept():
    def count():
        gc.collect()
        return sum(type(t) is torch.Tensor and t.shape == (8, 5) for t in gc.get_objects())

    model, data = Net(), batches(2, 4)
    optimizer, before = auto(model, every=5), count()
    train(model, optimizer, data[:1]).zero_grad()
    assert count() == before + 3  # for the next measuring step to reuse
    train(model, optimizer, data[1:]).zero_grad()
    assert count() == before


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("when", [0, 2, 4], ids=["first", "held", "measuring"])
def test_a_nan_step_changes_nothing(mode, when):
    model, expected, data = Net(), Net(), batches(9)
    optimizer, unbroken = (auto(net, every=4, **MODES[mode]) for net in (model, expected))
    for number, x in enumerate(data):
        if number == when:
            with pytest.warns(RuntimeWarning, match="Skipping"):
                step(model, optimizer, x * torch.nan, mode)
        step(model, optimizer, x, mode)
        step(expected, unbroken, x, mode)
    check_parameters(model, expected, 0)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("fused", [False, True])
def test_grad_scaler(mode, fused, device):
    def start():
        model = Net()
        sgd = torch.optim.SGD(model.parameters(), 0.01, fused=fused)
        return model, MGDAOptimizer.auto(sgd, every=3, **MODES[mode])

    (model, optimizer), (expected, plain) = start(), start()
    scaler = torch.amp.GradScaler(device.type, init_scale=2.0**10, growth_interval=2)
    for number, x in enumerate(batches(10)):
        overflows = number in (1, 4)
        model.zero_grad()
        backward(model, optimizer, x * torch.inf if overflows else x, mode, scaler.scale)
        scaler.step(optimizer)
        scaler.update()
        if not overflows:
            step(expected, plain, x, mode)
    check_parameters(model, expected)
    assert optimizer.report.age == plain.report.age == 1


def test_validation_passes_do_not_count():
    model, expected, data = Net(), Net(), batches(20)
    optimizer = auto(model)
    for x in data:
        step(model, optimizer, x)
        optimizer.combine(model.losses(5 * x))
        with torch.no_grad():
            optimizer.combine(model.losses(5 * x))
    check_parameters(model, train(expected, auto(expected), data), 0)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("way", ["state_dict", "pickle"])
def test_a_run_resumed_between_measurements_is_the_same_to_the_bit(mode, way):
    def start(seed):
        model = Net(seed)
        return model, MGDAOptimizer.auto(torch.optim.Adam(model.parameters()), **MODES[mode])

    data, (model, optimizer), (resumed, second) = iter(batches(60, 64)), start(0), start(1)
    while not optimizer.report or optimizer.report.age != 2:
        step(model, optimizer, next(data), mode)
    file = io.BytesIO()
    torch.save(
        (model, optimizer) if way == "pickle" else (model.state_dict(), optimizer.state_dict()),
        file,
    )
    stored = torch.load(io.BytesIO(file.getvalue()), weights_only=way != "pickle")
    if way == "pickle":
        resumed, second = stored
    else:
        assert stored[1]["mgda"]["version"] == 5
        resumed.load_state_dict(stored[0])
        second.load_state_dict(stored[1])
    for x in data:
        step(model, optimizer, x, mode)
        step(resumed, second, x, mode)
        assert str(second.report) == str(optimizer.report)
    check_parameters(resumed, model, 0)
