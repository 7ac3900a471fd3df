"""Stored state names its rule, and is checked before anything changes."""

import copy
import io
import math

import pytest
import torch

from tests.reference import ROOT, Net, batches, check_parameters, own_rule, train
from tests.test_optimizer import Smoothed, saved_and_loaded
from torch_mgda import MGDAOptimizer

DATA = batches(30)
WRAPPERS = {
    "MGDA": lambda inner: MGDAOptimizer(inner, every=4),
    "Auto": MGDAOptimizer.auto,
    "Balanced": MGDAOptimizer.balanced,
    "Impartial": lambda inner: MGDAOptimizer(inner, rule=own_rule()),
}


def start(name, steps=0):
    model = Net()
    optimizer = WRAPPERS.get(name, name)(torch.optim.Adam(model.parameters(), 0.01))
    return train(model, optimizer, DATA[:steps]), optimizer


def check_refused(run, state, message):
    twin = copy.deepcopy(run)
    with pytest.raises(ValueError, match=message):
        run[1].load_state_dict(state)
    check_parameters(train(*run, DATA[:3]), train(*twin, DATA[:3]), 0)


@pytest.mark.parametrize(
    ("saver", "loader"), [(a, b) for a in WRAPPERS for b in WRAPPERS if a != b]
)
@pytest.mark.parametrize("only_groups", [False, True])
def test_another_rule_is_refused_until_the_weights_start_afresh(saver, loader, only_groups):
    model, optimizer = start(saver, 14)
    state = saved_and_loaded(optimizer.state_dict())
    if only_groups:
        del state["mgda"]
    check_refused(start(loader, 2), state, f"rule {saver}, .* rule {loader}\\..*= None")

    twin, bare = copy.deepcopy((model, optimizer.optimizer))
    resumed = WRAPPERS[loader](torch.optim.Adam(model.parameters()))
    resumed.load_state_dict(state | {"mgda": None})
    check_parameters(train(model, resumed, DATA), train(twin, WRAPPERS[loader](bare), DATA), 0)


def test_other_options_of_the_same_rule_warn_and_start_afresh():
    model, optimizer = start(lambda inner: MGDAOptimizer(inner, every=4, normalize="none"))
    with pytest.warns(UserWarning, match="normalize=l2.*normalize=none.*afresh"):
        optimizer.load_state_dict(start("MGDA", 2)[1].state_dict())
    train(model, optimizer, DATA[:1])
    assert optimizer.report.age == 0


@pytest.mark.parametrize(
    ("saver", "loader"),
    [("auto", "MGDA"), ("auto", "Impartial"), ("defaults", "Auto"), ("every=7", "Auto")],
)
def test_a_released_checkpoint_of_another_rule_loads_with_a_warning(saver, loader):
    stored = torch.load(ROOT / "tests/data/e91487c/stored.pt", weights_only=False)
    state = torch.load(io.BytesIO(stored[f"Adam: {saver}"]["state dicts"]))[1]
    model, optimizer = start(loader)
    with pytest.warns(UserWarning, match=f"has the rule {loader}.*afresh"):
        optimizer.load_state_dict(state)
    train(model, optimizer, DATA[:1])
    assert optimizer.report.age == 0
    assert {float(kept["step"]) for kept in optimizer.state.values()} == {150}


def damaged(value):
    """Copies with one float made NaN, or one tensor cut short."""
    if isinstance(value, dict | list):
        keys = list(value if isinstance(value, dict) else range(len(value)))
        for key in keys[:1] if set(keys) == set("abc") else keys:
            for spoilt in damaged(value[key]):
                duplicate = copy.copy(value)
                duplicate[key] = spoilt
                yield duplicate
    elif torch.is_tensor(value):
        yield from (value[1:], value * math.nan) if value.is_floating_point() else (value[1:],)
    elif isinstance(value, float):
        yield math.nan


@pytest.mark.parametrize("name", WRAPPERS)
def test_damaged_state_is_refused_before_anything_changes(name):
    state, run = start(name, 14)[1].state_dict(), start(name, 2)
    twin, ours = copy.deepcopy(run), state["mgda"]
    cases = [*damaged(ours), ours | {"state": {}}, ours | {"overlapping": [99]}]
    assert len(cases) > 8
    for spoilt in cases:
        with pytest.raises(ValueError, match="damaged"):
            run[1].load_state_dict(state | {"mgda": spoilt})
    check_parameters(train(*run, DATA), train(*twin, DATA), 0)


def test_a_refusal_by_the_wrapped_optimizer_leaves_a_methods_own_state():
    def wrap(inner):
        return MGDAOptimizer(inner, method=Smoothed(), normalize="none")

    state = start(wrap, 9)[1].state_dict()
    state["param_groups"].append({"params": []})
    model = Net()
    run = model, wrap(torch.optim.Adam(model.parameters()))
    check_refused(run, state, "number of parameter groups")


@pytest.mark.parametrize("name", WRAPPERS)
def test_the_parameter_groups_load_with_weights_only(name):
    assert saved_and_loaded(start(name, 2)[1].param_groups)[0]["lr"] == 0.01


@pytest.mark.parametrize("name", WRAPPERS)
def test_reading_changes_nothing(name):
    (model, optimizer), expected = start(name), start(name, len(DATA))[0]
    for x in DATA:
        train(model, optimizer, [x])
        str(optimizer.report), optimizer.state_dict(), copy.deepcopy(optimizer)
    check_parameters(model, expected, 0)


def test_a_checkpoint_that_overrides_a_goal_of_the_constructor_warns():
    def wrap(inner):
        return MGDAOptimizer.balanced(inner, limits={"c": 0.5})

    (_, saver), (_, loader) = start(wrap, 3), start(wrap)
    saver.limits = {"c": 0.1}
    with pytest.warns(UserWarning, match=r"limits=\{'c': 0.1\}.*replaces limits=\{'c': 0.5\}"):
        loader.load_state_dict(saver.state_dict())
    assert loader.limits == {"c": 0.1}


def test_a_goal_assigned_to_the_plain_constructor_is_in_the_parameter_groups():
    (_, saver), (_, loader) = start(MGDAOptimizer, 3), start(MGDAOptimizer)
    saver.priority, loader.priority = {"a": 2}, {}
    assert (
        loader.state_dict()["param_groups"][0].keys()
        == saver.state_dict()["param_groups"][0].keys()
    )
    loader.load_state_dict({key: saver.state_dict()[key] for key in ("state", "param_groups")})
    assert loader.priority == {"a": 2}
