"""If one of these fails, a private PyTorch interface in support/internals.py has changed.

DDP, FSDP2 and donated buffers need more set-up, and are tested in distributed/ and passes/.
"""

import subprocess
import sys

import pytest
import torch
from torch.distributed.fsdp import FlatParameter
from torch.nn.modules._functions import SyncBatchNorm
from torch.nn.parallel._functions import Broadcast
from torch.nn.parallel.distributed import _DDPSink
from torch.utils.checkpoint import checkpoint

from torch_mgda.support import internals
from torch_mgda.support.extras import needs_extra


@pytest.fixture
def x():
    return torch.ones(2, requires_grad=True)


def test_names(x):
    filled = torch.zeros(4)
    filled[:2] = x
    assert {
        internals.kind(y.grad_fn) for y in (torch.stack([x]), torch.cat([x]), filled)
    } == internals.JOINS
    assert internals.is_reentrant_checkpoint(checkpoint(torch.sin, x, use_reentrant=True).grad_fn)
    compiled = torch.compile(lambda x: x.sin(), backend="aot_eager")(x).grad_fn
    assert internals.kind(compiled) == internals.COMPILED
    assert internals.donates_buffers(compiled) is False
    assert _DDPSink._backward_cls.__name__ == internals.DDP_SINK
    assert Broadcast._backward_cls.__name__ == internals.BROADCAST
    assert internals.COMMUNICATES.search(SyncBatchNorm._backward_cls.__name__)
    assert internals.is_fsdp1(FlatParameter(x))


@pytest.mark.parametrize("retain", [False, True])
def test_the_running_backward_pass(x, retain):
    used, unused, seen = x.sin(), x.cos(), []
    total = used.sum()
    will_run = map(internals.backward_will_run, (used.grad_fn, unused.grad_fn))
    total.register_hook(lambda _: seen.extend([internals.backward_keeps_graph(), *will_run]))
    total.backward(retain_graph=retain)
    assert seen == [retain, True, False]


def test_a_node_can_be_run_by_itself(x):
    scaled = x.sum() * 3
    total = torch.sub(scaled, x[0], alpha=2)
    assert internals.creation_order(scaled.grad_fn) < internals.creation_order(total.grad_fn)
    assert list(internals.run_node(total.grad_fn, torch.ones(5))) == [5, -10]
    assert internals.run_node(scaled.grad_fn, torch.tensor(2.0))[0] == 6
    quotient = (x / x).grad_fn
    assert (internals.is_linear(quotient, 0), internals.is_linear(quotient, 1)) == (True, False)


def test_what_a_node_tells_of_its_operator():
    x = torch.ones(4, 3, requires_grad=True)
    node = (inner := x.tanh()).pow(2).grad_fn
    assert (internals.kind(node), internals.saved_value(node, "exponent")) == (internals.POWER, 2)
    assert internals.saved_value(node, "self").grad_fn is inner.grad_fn
    assert list(internals.output_shape(node)) == [4, 3]
    assert internals.SMOOTH.fullmatch(internals.kind(inner.grad_fn))
    assert not internals.SMOOTH.fullmatch(internals.kind(x.relu().grad_fn))
    for move in (
        lambda n: x[n : n + 2],
        lambda n: x[n],
        lambda n: x.sum(n),
        lambda n: x.unbind(n)[0],
        lambda n: x.split(n + 1)[0],
        lambda n: torch.cat([x, x], n),
        lambda n: x[..., None].transpose(n, 2),
        lambda n: torch.ops.aten.slice_backward(x, [9, 3], 0, n, n + 4, 1),
    ):
        first, second = (move(n).grad_fn for n in (0, 1))
        read = internals.arguments_reader(type(first))
        assert internals.REARRANGING.fullmatch(internals.kind(first))
        assert read(first) == read(move(0).grad_fn) != read(second)


def test_hooks_suspended(x):
    x.register_hook(lambda gradient: 5 * gradient)
    with internals.hooks_suspended([x]):
        assert torch.autograd.grad(x.sum(), x)[0].tolist() == [1, 1]
    assert torch.autograd.grad(x.sum(), x)[0].tolist() == [5, 5]


def test_new_hooks_are_found_on_activations(x):
    first = internals.hooks_registered()
    (activation := x * 2).register_hook(print)
    (table,) = internals.hook_tables(range(first, internals.hooks_registered()))
    assert table == {first: print}
    assert internals.has_hooks(activation)


def test_writes_are_reported_with_whether_they_read():
    target, seen = torch.zeros(2), []
    with internals.writes_reported(lambda tensor, reads: seen.append((tensor is target, reads))):
        target.add_(1)
        target.zero_()
    assert [reads for is_target, reads in seen if is_target] == ["updated", "overwritten"]


def test_fast_paths_do_not_see_our_mode(x):
    class Mode(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            return func(*args, **(kwargs or {}))

    with Mode() as mode:
        assert torch.overrides.has_torch_function((x,))
        with internals.fast_paths_kept(mode):
            assert not torch.overrides.has_torch_function((x,))


def test_saved_tensors(x):
    y = x.sin()
    internals.hand_out_copies(y.grad_fn)
    assert y.grad_fn._saved_self.data_ptr() != x.data_ptr()
    y = x.sin()
    internals.free_saved_tensors(y.grad_fn)
    with pytest.raises(RuntimeError, match="second time"):
        y.sum().backward()


def test_custom_functions(x):
    class Mine(torch.autograd.Function):
        forward = staticmethod(lambda ctx, a: a.half())

    y = Mine.apply(x)
    mine, builtin = y.grad_fn, x.sin().grad_fn
    assert (internals.is_custom(mine), internals.is_custom(builtin)) == (True, False)
    assert internals.function_name(mine) == "Mine"
    assert (internals.has_16_bits([mine]), internals.has_16_bits([builtin])) == (True, False)


def test_checkpoint_regions(x):
    def inner(a):
        return checkpoint(torch.sin, a.cos(), use_reentrant=False)

    (hook,) = internals.unpack_hooks(checkpoint(inner, x, use_reentrant=False).grad_fn)
    regions = internals.checkpoint_regions(hook)
    assert regions
    assert all(callable(region.recompute_fn) for region in regions)
    assert internals.checkpoint_regions(lambda packed: packed) == []


def test_calls_on_many_tensors(x):
    assert internals.kind(x.sin().grad_fn.next_functions[0][0]) == internals.LEAF
    assert [y.tolist() for y in internals.scaled([x, x], [2.0, 3.0])] == [[2, 2], [3, 3]]


@pytest.mark.parametrize("bad", [None, torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("place", range(5))
def test_any_non_finite(bad, place):
    dtypes = (torch.float32, torch.float16, torch.bfloat16, torch.float64, torch.complex64)
    tensors = [torch.full((4,), 60_000.0, dtype=dtype) for dtype in dtypes]
    tensors[place][2] = bad or 1
    before = [tensor.clone() for tensor in tensors]
    assert internals.any_non_finite(tensors, tensors[0].device).item() == (bad is not None)
    torch.testing.assert_close(tensors, before, rtol=0, atol=0, equal_nan=True)


def test_backward_ids_and_versions(x):
    ids = []
    x.register_hook(lambda _: ids.append(internals.backward_id()))
    for _ in range(2):
        x.sum().backward()
    assert len(set(ids)) == 2
    before = internals.versions([x])
    x.detach().add_(1)
    assert internals.versions([x]) != before


def test_a_fused_optimizer_reads_found_inf(x):
    assert not internals.reads_found_inf(torch.optim.Adam([x]))
    fused = torch.optim.Adam([x], fused=True)
    assert internals.reads_found_inf(fused)
    x.grad, fused.found_inf = torch.full_like(x, torch.nan), torch.ones(())
    fused.step()
    assert (x.tolist(), fused.state[x]["step"]) == ([1, 1], 0)


def test_optimizer_hooks(x):
    class Unwrapped(torch.optim.SGD):
        @internals.fires_own_hooks
        def step(self):
            return internals.optimizer_hooks(self, "step_pre")

    optimizer = Unwrapped([x])
    optimizer.register_step_pre_hook(pytest.fail)
    assert optimizer.step() == [pytest.fail]


def test_importing_the_package_brings_no_extra_and_no_compiler():
    heavy = {"scipy", "lightning", "matplotlib", "torchjd", "torch._dynamo"}
    code = f"import sys, torch_mgda; assert not sys.modules.keys() & {heavy}"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_missing_extra_is_named():
    with (
        pytest.raises(ModuleNotFoundError, match=r"absent_module.*\[pareto\]"),
        needs_extra("pareto"),
    ):
        import absent_module  # noqa: F401
