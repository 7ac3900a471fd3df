import copy
import random

import numpy as np
import pytest
import torch
from torch import nn

from tests.reference import Net, batches, close, mgda
from torch_mgda import measure_stationarity

pytestmark = pytest.mark.usefixtures("device")


def test_goes_to_zero_where_one_batch_does_not():
    # Noisy pulls towards +1 and -1, from the origin: a stationary point of their means.
    model = nn.Linear(1, 50)
    nn.init.zeros_(model.bias)

    def losses_of(noise):
        return [(model.bias - target - n).square().sum() for target, n in zip((1, -1), noise)]

    noise = torch.randn(400, 2, 50)
    single = [measure_stationarity(model, losses_of, [n]).stationarity for n in noise[:10]]
    means = [measure_stationarity(model, losses_of, noise[:k]).stationarity for k in (4, 40, 400)]
    assert min(single) > 0.35
    assert means[0] > 2 * means[1] > 4 * means[2]
    assert means[2] < 0.05


def test_equals_the_report_of_the_joined_batch():
    model, data = Net(), batches(3)
    optimizer = mgda(model)
    optimizer.combine(model.losses(torch.cat(data))).backward()
    with torch.inference_mode():
        close(measure_stationarity(model, model.losses, data).gram, optimizer.report.gram)


def test_leaves_everything_as_it_was():
    model, data = Net(), batches(3)
    model.trunk.extend([nn.BatchNorm1d(6), nn.Dropout()])
    sum(model.losses(data[0]).values()).backward()
    waiting = sum(model.losses(data[0]).values())

    def everything():
        generators = torch.get_rng_state(), np.random.get_state()[1], random.getstate()[1]
        return copy.deepcopy([model.state_dict(), [p.grad for p in model.parameters()], generators])

    before = everything()
    measure_stationarity(
        model, lambda x: model.losses(x + random.random() + np.random.rand()), data
    )
    torch.testing.assert_close(everything(), before, rtol=0, atol=0)
    waiting.backward()


def test_no_batches():
    with pytest.raises(ValueError, match="empty"):
        measure_stationarity(Net(), Net().losses, [])


@pytest.mark.parametrize("factors", [(1e-7, 1e-7, 1e-7), (1e-12, 1, 1e7)])
def test_float16_neither_underflows_nor_overflows(factors, device):
    model, data = Net(), batches(3)

    def losses_of(x, half=True):
        with torch.autocast(device.type, torch.float16, enabled=half):
            return [factor * loss for factor, loss in zip(factors, model.losses(x).values())]

    expected = measure_stationarity(model, lambda x: losses_of(x, half=False), data)
    report = measure_stationarity(model, losses_of, iter(data))
    close(report.cosines, expected.cosines, 0.01)
    close(report.norms / expected.norms, [1, 1, 1], 0.01)
    close(report.losses / expected.losses, [1, 1, 1], 0.01)
