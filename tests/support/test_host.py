"""How often a step waits for the device. Here, the "device" is all that comes of the model."""

from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.reference import Net, batches, losses_of, train
from torch_mgda import MGDAOptimizer
from torch_mgda.support import host, internals

WAITING = ("_local_scalar_dense", "nonzero", "equal", "is_nonzero", "unique", "masked_select")


class PretendDevice(TorchDispatchMode):
    def __init__(self, tensors, monkeypatch):
        super().__init__()
        self.memory, self.waits, self.step = {}, 0, 0
        self._mark(tensors)
        tolist, begin, get = torch.Tensor.tolist, host.Readback.__init__, host.Readback.get

        def read(tensor):
            self.waits += self.holds(tensor)
            return tolist(tensor)

        def send(readback, tensor):
            readback.sent_in = self.step if self.holds(tensor) else None
            begin(readback, torch.tensor(tolist(tensor), dtype=tensor.dtype))

        def receive(readback):  # what was sent in an earlier step has arrived by now
            self.waits += readback.sent_in == self.step
            return get(readback)

        monkeypatch.setattr(torch.Tensor, "tolist", read)
        monkeypatch.setattr(torch.Tensor, "cpu", lambda t: torch.tensor(read(t), dtype=t.dtype))
        monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda t: not self.holds(t)))
        monkeypatch.setattr(host.Readback, "__init__", send)
        monkeypatch.setattr(host.Readback, "get", receive)

    def _mark(self, tensors):
        for tensor in filter(torch.is_tensor, tree_leaves(tensors)):
            self.memory[tensor.untyped_storage()._cdata] = tensor.untyped_storage()

    def holds(self, tensor):
        return torch.is_tensor(tensor) and tensor.untyped_storage()._cdata in self.memory

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **kwargs or {})
        if any(map(self.holds, tree_leaves((args, kwargs)))):
            self.waits += operator.overloadpacket.__name__ in WAITING
            written = (a for a, s in zip(args, operator._schema.arguments) if s.is_write)
            self._mark([result, *written])
        return result


@pytest.mark.parametrize("mode", ["exact", "sketch", "features"])
@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("wrap", [MGDAOptimizer.auto, MGDAOptimizer.balanced])
def test_one_wait_on_a_measuring_step_and_none_between(wrap, mode, fused, monkeypatch):
    model, waits = Net(), []
    adam = torch.optim.Adam(model.parameters(), fused=fused)
    optimizer = wrap(adam, every=3, sketch=64 if mode == "sketch" else None)
    monkeypatch.setattr(adam, "step", lambda: None)  # the CPU's own kernels read their flags
    with PretendDevice(list(model.parameters()), monkeypatch) as device:
        for device.step, x in enumerate(batches(7)):
            outputs, features = model(x)
            optimizer.zero_grad()
            at = features if mode == "features" else None
            optimizer.combine(losses_of(outputs, x), features=at).backward()
            before_step = device.waits
            optimizer.step()
            waits.append((before_step, device.waits - before_step))
            device.waits = 0
    # Only a fused optimizer can skip a NaN step on the device. For others, `step` reads a flag.
    flag = int(not fused)
    measuring, held = (1, flag if mode == "features" else 0), (0, flag)
    assert waits[1:] == [held, held, measuring] * 2


@pytest.mark.parametrize("wrap", [MGDAOptimizer.auto, MGDAOptimizer.balanced])
def test_a_jump_is_cut_without_a_wait(wrap, monkeypatch):
    def losses(model, factor):  # `balanced` raises c, and its guard takes that back
        found = model.losses(x)
        return found | {"b": found["b"] / 10, "c": 1e-3 * factor * found["c"]}

    def jump(model, optimizer):
        optimizer.zero_grad()
        optimizer.combine(losses(model, 1e6)).backward()
        return model.trunk[0].weight.grad

    (x,), runs = (
        batches(1),
        [(net, wrap(torch.optim.Adam(net.parameters()), every=5)) for net in (Net(), Net())],
    )
    for model, optimizer in runs:
        for _ in range(83):
            optimizer.zero_grad()
            optimizer.combine(losses(model, 1)).backward()
            optimizer.step()
    expected = jump(*runs[0])
    with PretendDevice(list(runs[1][0].parameters()), monkeypatch) as device:
        device.step = 1
        monkeypatch.setattr(host.Readback, "sent_in", 0, raising=False)
        found = jump(*runs[1])
        assert device.waits == 0
    torch.testing.assert_close(found, expected)
    assert found.norm() < 100
    assert runs[0][1].report.weights[2] < runs[0][1].weights["c"] / 100


def test_a_step_that_the_device_skips_is_reported_at_the_next(monkeypatch):
    model, data = Net(), batches(2)
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(model.parameters(), fused=True), every=9)
    with PretendDevice(list(model.parameters()), monkeypatch):
        train(model, optimizer, [data[0], data[1] * torch.nan])
        with pytest.warns(RuntimeWarning, match="Skipped the last step"):
            train(model, optimizer, data[1:])
    assert (optimizer.summary().steps, optimizer.report.age) == (2, 1)


def test_fused_sgd_is_kept_from_a_first_step_that_would_spoil_its_momentum(monkeypatch):
    model = Net()
    sgd = torch.optim.SGD(model.parameters(), momentum=0.9, fused=True)
    with (
        PretendDevice(list(model.parameters()), monkeypatch),
        pytest.warns(RuntimeWarning, match="Skipping"),
    ):
        train(model, MGDAOptimizer.balanced(sgd), [batches(1)[0] * torch.nan])
    assert not sgd.state


def test_mps_is_not_trusted_to_skip_a_step(monkeypatch):
    model = Net()
    adam = torch.optim.Adam(model.parameters(), fused=True)
    sum(model.losses(batches(1)[0]).values()).backward()
    assert internals.reads_found_inf(adam)
    monkeypatch.setattr(torch.Tensor, "is_mps", property(lambda _: True))
    assert not internals.reads_found_inf(adam)


def test_on_a_gpu_the_wait_for_an_all_reduce_is_kept_off_the_compute_stream(monkeypatch):
    compute, side, tensor, log = mock.MagicMock(), mock.MagicMock(), mock.MagicMock(), mock.Mock()
    tensor.device = torch.device("cuda", 0)
    monkeypatch.setattr(torch.accelerator, "current_stream", lambda _: compute)
    monkeypatch.setattr(torch, "Stream", lambda _: side)
    side.__enter__.side_effect, side.__exit__.side_effect = (
        log.enter,
        lambda *_: log.leave() and None,
    )
    readback = host.Readback(tensor, log.wait)
    host._side_stream.cache_clear()
    assert [call[0] for call in log.mock_calls] == ["enter", "wait", "leave"]
    assert not compute.mock_calls
    assert not side.record_event().synchronize.called
    readback.get()
    assert side.record_event().synchronize.called
