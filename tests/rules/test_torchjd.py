"""TorchJD's classes as `method`."""

import pytest
import torch
from torch import nn

from tests.test_optimizer import saved_and_loaded
from torch_mgda import MGDAOptimizer


def mlp(outputs):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, outputs))


def per_output(net, x):
    return (net(x) - x[:, :1]).square().mean(0)


def test_an_aggregator_is_refused():
    """With two tasks, `UPGrad()` maps the 2 x 2 Gram matrix to two numbers that are no weights."""
    aggregation = pytest.importorskip("torchjd.aggregation")
    x = nn.Parameter(torch.ones(2))
    optimizer = MGDAOptimizer(torch.optim.SGD([x]), method=aggregation.UPGrad())
    with pytest.raises(TypeError, match="UPGradWeighting"):
        optimizer.combine([x.sum(), -3 * x[0]]).backward()
    assert x.grad is None


def test_a_run_with_a_stateful_torchjd_weighting_can_be_resumed():
    aggregation = pytest.importorskip("torchjd.aggregation")

    def build():
        net = mlp(2)
        sgd = torch.optim.SGD(net.parameters(), 0.1)
        return net, MGDAOptimizer(sgd, method=aggregation.GradVacWeighting())

    def step(net, optimizer, x):
        optimizer.zero_grad()
        optimizer.combine(per_output(net, x)).backward()
        optimizer.step()
        return optimizer.weights

    (net, optimizer), (net_again, resumed) = build(), build()
    *batches, last = torch.randn(4, 8, 4)
    for x in batches:
        step(net, optimizer, x)
    net_again.load_state_dict(net.state_dict())
    resumed.load_state_dict(saved_and_loaded(optimizer.state_dict()))
    assert step(net_again, resumed, last) == pytest.approx(step(net, optimizer, last))
