"""`nn.DataParallel` needs GPUs. Here its own `replicate` runs, with the copies kept on the CPU."""

import pytest
import torch
from torch.nn.parallel import _functions, comm, replicate

from tests.reference import Net, auto, batches, check_parameters, losses_of, train


@pytest.fixture
def _on_the_cpu(monkeypatch):
    def forward(ctx, devices, *inputs):
        ctx.count = len(inputs)
        return tuple(tensor.clone() for _ in devices for tensor in inputs)

    def backward(ctx, *incoming):
        return None, *(sum(incoming[number :: ctx.count]) for number in range(ctx.count))

    monkeypatch.setattr(_functions.Broadcast, "forward", staticmethod(forward))
    monkeypatch.setattr(_functions.Broadcast, "backward", staticmethod(backward))
    monkeypatch.setattr(
        comm, "broadcast_coalesced", lambda buffers, devices: [buffers for _ in devices]
    )


@pytest.mark.usefixtures("_on_the_cpu")
@pytest.mark.parametrize("options", [{}, {"sketch": 2**20}])
def test_heads_behind_the_broadcast_stay_heads(options):
    model, expected, data = Net(), Net(), batches(4)
    optimizer = auto(model, every=2, **options)
    for x in data:
        halves = [copy(part)[0] for copy, part in zip(replicate(model, [0, 1]), x.chunk(2))]
        outputs = {task: torch.cat([half[task] for half in halves]) for task in "abc"}
        optimizer.zero_grad()
        optimizer.combine(losses_of(outputs, x)).backward()
        optimizer.step()
    check_parameters(model, train(expected, auto(expected, every=2), data))
    assert optimizer.report.shared == (0, 1, 2, 3)
