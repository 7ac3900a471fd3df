"""Layers that only some tasks share."""

import pytest
import torch
from torch import nn

from tests.reference import close
from torch_mgda import MGDAOptimizer

pytestmark = pytest.mark.usefixtures("device")

MODES = {
    "exact": {},
    "batched": {"batched": True},
    "sketch": {"sketch": 2**20},
    "held": {"every": 2},
}


def losses_with(low, high, slope):
    """The first two tasks decide the direction in `low`, which lowers the others too."""
    return [
        low[0] + slope * low[1],
        -low[0] + slope * low[1],
        low[1] + 0.1 * high[0] + 0.1 * high[1],
        low[1] + 0.2 * high[0] - 0.2 * high[1],
    ]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize("slope", [0.1, 0.0], ids=["descending", "stationary"])
def test_the_layer_learns_and_no_task_loses(mode, joined, slope):
    low, high = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2))
    optimizer = MGDAOptimizer(torch.optim.SGD([low, high], 0.1), **MODES[mode])
    for _ in range(2):
        losses = losses_with(low, high, slope)
        before = torch.stack(losses).detach()
        optimizer.zero_grad()
        optimizer.combine(list(torch.stack(losses) * 1) if joined else losses).backward()
        optimizer.step()
        close(high.grad, [0.2 * 2**0.5, 0])  # two gradients at a right angle, of median length 0.2
        change = torch.stack(losses_with(low, high, slope)) - before
        assert (change[:2] <= 0).all()
        assert (change[2:] < 0).all()
    assert optimizer.report.weights[2:].tolist() == [0, 0]
    assert optimizer.report.shared == (0, 1)
