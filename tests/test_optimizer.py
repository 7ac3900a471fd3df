"""The `torch.optim` protocol."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn, optim
from torch.optim.optimizer import register_optimizer_step_pre_hook

from tests.reference import (
    ROOT,
    Net,
    batches,
    check_parameters,
    close,
    expected_gradients,
    mgda,
    train,
)
from torch_mgda import MGDAOptimizer

pytestmark = pytest.mark.usefixtures("device")

OPTIMIZERS = {
    "SGD": lambda model: optim.SGD(model.parameters(), 0.05, momentum=0.9),
    "Adam": lambda model: optim.Adam(model.parameters(), 0.01),
    "AdamW": lambda model: optim.AdamW(model.parameters(), 0.01),
    "RMSprop": lambda model: optim.RMSprop(model.parameters(), 0.01),
    "Muon": lambda model: optim.Muon([p for p in model.parameters() if p.ndim == 2], 0.01),
}


class Smoothed(nn.Module):
    """A method with state."""

    def __init__(self):
        super().__init__()
        self.register_buffer("norms", torch.ones(3, dtype=torch.float64, device="cpu"))

    def forward(self, gram):
        return 1 / self.norms.lerp_(gram.diagonal().sqrt(), 0.5)


def saved_and_loaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_equals_the_bare_optimizer_on_reference_gradients(name):
    ours, theirs = Net().double(), Net().double()
    wrapped, bare = MGDAOptimizer(OPTIMIZERS[name](ours)), OPTIMIZERS[name](theirs)
    assert isinstance(wrapped, optim.Optimizer)
    schedules = [optim.lr_scheduler.OneCycleLR(o, 0.02, total_steps=6) for o in (wrapped, bare)]
    for x in batches(4):
        train(ours, wrapped, [x.double()])
        losses = theirs.losses(x.double())
        for param, gradient in expected_gradients(losses, bare.param_groups[0]["params"]).items():
            param.grad = gradient
        bare.step()
        for schedule in schedules:
            schedule.step()
    check_parameters(ours, theirs)


def test_sparse_adam():
    table = nn.Embedding(10, 3, sparse=True)
    before = table.weight.detach().clone()
    optimizer = MGDAOptimizer(optim.SparseAdam(table.parameters()))
    optimizer.combine(
        [table(torch.tensor(rows)).square().sum() for rows in ([1, 2], [2, 7])]
    ).backward()
    optimizer.step()
    assert (table.weight != before).any(1).nonzero().flatten().tolist() == [1, 2, 7]


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("kind", ["defaults", "decrease", "stateful method"])
def test_a_resumed_run_equals_the_unbroken_one(name, kind):
    def start(seed):
        model = Net(seed)
        options = {
            "defaults": {},
            "decrease": {"normalize": "decrease", "delta": 0.01},
            "stateful method": {"method": Smoothed(), "normalize": "none"},
        }
        return model, MGDAOptimizer(OPTIMIZERS[name](model), **options[kind])

    data, (model, optimizer), (resumed, second) = batches(6), start(0), start(1)
    train(model, optimizer, data[:3])
    resumed.load_state_dict(saved_and_loaded(model.state_dict()))
    second.load_state_dict(saved_and_loaded(optimizer.state_dict()))
    assert second.param_groups is second.optimizer.param_groups
    check_parameters(train(resumed, second, data[3:]), train(model, optimizer, data[3:]), 0)


def test_checkpoints_pass_between_wrapped_and_bare():
    model = Net()
    wrapped, bare = MGDAOptimizer(OPTIMIZERS["Adam"](model)), OPTIMIZERS["Adam"](model)
    train(model, wrapped, batches(2))
    bare.load_state_dict(wrapped.state_dict())
    again = MGDAOptimizer(OPTIMIZERS["Adam"](model))
    again.load_state_dict(bare.state_dict())
    assert [float(state["step"]) for state in again.state.values()] == [2] * 10


def test_version_1_state_loads_and_a_newer_one_is_refused():
    state = torch.load(ROOT / "tests/data/optimizer_state_v1.pt", weights_only=True)
    method = Smoothed()
    optimizer = MGDAOptimizer(OPTIMIZERS["Adam"](Net()), method=method, normalize="decrease")
    optimizer.load_state_dict(state)
    migrated = optimizer.state_dict()["mgda"]["state"]
    assert migrated["previous_losses"] == state["mgda"]["previous_losses"] != {}
    close(method.norms, state["mgda"]["method"]["norms"], 0)
    with pytest.raises(ValueError, match="Upgrade"):
        optimizer.load_state_dict(state | {"mgda": {"version": 99}})


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_are_independent(clone):
    model, data = Net(), batches(4)
    optimizer = MGDAOptimizer(OPTIMIZERS["Adam"](model), shared_params=model.trunk[0].parameters())
    optim.lr_scheduler.StepLR(optimizer, 1)  # it patches `step` on the instance
    twin, twin_optimizer = clone((train(model, optimizer, data[:2]), optimizer))
    close(twin_optimizer.report.weights, optimizer.report.weights, 0)
    check_parameters(train(twin, twin_optimizer, data[2:]), train(model, optimizer, data[2:]), 0)


def test_every_hook_fires_once():
    model, calls = Net(), []
    optimizer = mgda(model)
    events = [
        f"{what}_{when}"
        for what in ("step", "state_dict", "load_state_dict")
        for when in ("pre", "post")
    ]
    for owner in (optimizer, optimizer.optimizer):
        for event in events:
            getattr(owner, f"register_{event}_hook")(lambda o, *_, e=event: calls.append((o, e)))
    with register_optimizer_step_pre_hook(lambda *_: calls.append((None, "global"))):
        train(model, optimizer, batches(1))
    optimizer.load_state_dict(optimizer.state_dict())
    for owner, expected in ((optimizer, events), (optimizer.optimizer, events), (None, ["global"])):
        assert [event for o, event in calls if o is owner] == expected


def test_step_runs_the_closure_once_and_returns_its_value():
    model, (x,), values = Net(), batches(1), []
    optimizer, expected = mgda(model), Net()

    def closure():
        values.append(optimizer.combine(model.losses(x)))
        values[-1].backward()
        return values[-1]

    with torch.no_grad():
        assert [optimizer.step(closure)] == values
    check_parameters(model, train(expected, mgda(expected), [x]), 0)


def test_add_param_group():
    model, expected = Net(), Net()
    optimizer = mgda(model.heads)
    optimizer.add_param_group({"params": model.trunk.parameters()})
    check_parameters(
        train(model, optimizer, batches(2)), train(expected, mgda(expected), batches(2))
    )


@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
@pytest.mark.parametrize("where", ["trunk", "head"])
@pytest.mark.parametrize("mode", ["exact", "features", "sketch"])
def test_a_non_finite_gradient_skips_the_step(bad, where, mode):
    model, data = Net(), batches(3)
    optimizer = MGDAOptimizer(OPTIMIZERS["AdamW"](model), sketch=64 if mode == "sketch" else None)
    twin, twin_optimizer = copy.deepcopy((train(model, optimizer, data[:1]), optimizer))
    outputs, features = model(data[1])
    losses = {name: output.sum() for name, output in outputs.items()}
    losses["b"] = losses["b"] + bad * (features if where == "trunk" else model.heads.b.bias).sum()
    optimizer.zero_grad()
    optimizer.combine(losses, features=features if mode == "features" else None).backward()
    assert not model.trunk[0].weight.grad.isfinite().any()
    assert "not finite: b" in str(optimizer.report)
    with pytest.warns(RuntimeWarning, match=r"\['b'\]"):
        optimizer.step()
    check_parameters(train(model, optimizer, data[2:]), train(twin, twin_optimizer, data[2:]), 0)


def test_a_nan_that_first_appears_in_the_trunk_skips_the_step_on_the_cpu():
    model = Net().cpu()
    features = model.trunk(torch.tensor([[torch.inf, 0, 0, 0, 0]], device="cpu"))  # tanh hides it
    optimizer = mgda(model)
    optimizer.combine(
        [head(features).sum() for head in model.heads.values()], features=features
    ).backward()
    with pytest.warns(RuntimeWarning, match="Skipping"):
        optimizer.step()
    check_parameters(model, Net(), 0)


def test_a_bad_batch_that_was_cleared_does_not_skip_the_next_step():
    model, expected, (x,) = Net(), Net(), batches(1)
    optimizer = mgda(model)
    optimizer.combine(model.losses(x * torch.nan)).backward()
    model.zero_grad()
    optimizer.combine(model.losses(x)).backward()
    optimizer.step()
    check_parameters(model, train(expected, mgda(expected), [x]), 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "Unknown method"),
        ({"normalize": "l1"}, "Unknown normalize"),
        ({"normalize": None}, "normalize must be"),
        ({"rescale": "mean"}, "Unknown rescale"),
        ({"shared_params": [torch.zeros(1)]}, "does not hold"),
        ({"shared_params": []}, "non-empty"),
        ({"sketch": 0}, "positive integer"),
        ({"sketch": 8, "batched": True}, "Drop one"),
        ({"process_group": "world"}, "process_group"),
        ({"delta": 0}, "delta"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        mgda(Net(), **options)


def test_what_cannot_be_wrapped():
    with pytest.raises(TypeError, match=r"LBFGS .* line search"):
        MGDAOptimizer(optim.LBFGS(Net().parameters()))
    with pytest.raises(TypeError, match=r"torch\.optim"):
        MGDAOptimizer(Net().parameters())
