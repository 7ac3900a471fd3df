"""Stored state that has been spoilt or moved."""

import copy
import math

import pytest
import torch

from tests.helpers.eventful import adam, pair, train
from tests.helpers.libraries import TwoHeads, batch
from tests.reference import step
from torch_mgda import MGDAOptimizer


def test_a_checkpoint_with_impossible_numbers_is_refused():
    def negated(value):
        if isinstance(value, dict):
            return {key: negated(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(negated, value))
        return -value if type(value) is float else value

    _model, optimizer = train(pair, adam(0.01), 30, wrap={})
    state = copy.deepcopy(optimizer.state_dict())
    state["mgda"] = negated(state["mgda"])
    with pytest.raises(ValueError, match="damaged"):
        optimizer.load_state_dict(state)


def with_one_zero(value):
    """Copies in which one number, or all in one list, are zero."""
    if isinstance(value, float) and value:
        yield 0.0
    elif isinstance(value, dict | list):
        if isinstance(value, list) and all(isinstance(x, int | float) for x in value):
            yield [0.0] * len(value)
        for key in value if isinstance(value, dict) else range(len(value)):
            for spoilt in with_one_zero(value[key]):
                duplicate = copy.copy(value)
                duplicate[key] = spoilt
                yield duplicate


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options",
    [
        {"rule": "balanced", "limits": {"b": 0.1}},
        {"rule": "balanced", "primary": "a"},
        {"rule": "balanced", "primary": "a", "validation": "v"},
        {"rule": "physics_informed"},
    ],
    ids=str,
)
def test_state_with_zeros_is_refused_at_once_or_trains(options):
    model = TwoHeads()
    optimizer = MGDAOptimizer(torch.optim.SGD(model.parameters(), 1e-3), every=2, **options)

    def take(steps):
        for seed in range(steps):
            held_out = {"v": model(batch(9))["a"]} if optimizer.wants_validation else {}
            step(optimizer, model(batch(seed)) | held_out)

    take(9)
    state = copy.deepcopy(optimizer.state_dict())
    ours = state["mgda"]
    refused = 0
    for part in with_one_zero({key: ours[key] for key in ("state", "goal_state")}):
        try:
            optimizer.load_state_dict(state | {"mgda": ours | part})
        except ValueError:
            refused += 1
        else:
            take(2)
            assert all(map(math.isfinite, optimizer.summary().weights.values()))
    assert refused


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
