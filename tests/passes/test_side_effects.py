"""Hooks and backward functions that do more than give a gradient."""

import pytest
import torch
from torch import nn

from tests.helpers.eventful import Net, balanced
from tests.helpers.libraries import TwoHeads, batch
from tests.helpers.reported import backward, two_heads, two_losses
from torch_mgda import MGDAOptimizer


def test_a_hook_that_logs_gradients_survives_the_32nd_task():
    """With mode="auto", a hook that keeps an activation's gradient gets a usable tensor."""
    torch.manual_seed(0)
    trunk, out, norms = nn.Linear(8, 8), nn.Linear(8, 32), []
    optimizer = balanced(torch.optim.SGD([*trunk.parameters(), *out.parameters()], 0.01))
    hidden = trunk(torch.randn(16, 8))
    hidden.register_hook(lambda grad: norms.append(grad.norm()))
    optimizer.combine(out(hidden).square().mean(0)).backward()
    assert torch.stack(norms).sum() > 0


def test_a_hook_that_clips_gets_a_warning():
    torch.manual_seed(0)
    model, x = Net(), torch.randn(16, 8)

    def losses():
        z = model.trunk(x)
        z.register_hook(lambda grad: grad.clamp(-0.01, 0.01))
        return torch.stack([(head(z) - 1).square().mean() for head in (model.a, model.b)])

    optimizer = balanced(torch.optim.SGD(model.parameters(), 0.01))
    with pytest.warns(RuntimeWarning, match="hook on an activation is not linear"):
        optimizer.combine(losses()).backward()


class LookupThatTrainsItself(torch.autograd.Function):
    """Takes its table's SGD step inside the backward pass, as fused embedding kernels do."""

    @staticmethod
    def forward(ctx, handle, owner, rows):
        ctx.owner, ctx.rows = owner, rows
        return owner.table[rows]

    @staticmethod
    def backward(ctx, gradient):
        ctx.owner.table.index_add_(0, ctx.rows, gradient, alpha=-0.1)
        return None, None, None


def table_after_one_step(wrap):
    model, owner = two_heads(), nn.Module()
    owner.register_buffer("table", torch.randn(20, 4))
    before, optimizer = owner.table.clone(), wrap(torch.optim.SGD(model.parameters(), lr=0.1))
    x = LookupThatTrainsItself.apply(nn.Parameter(torch.zeros(0)), owner, torch.randint(20, (16,)))
    backward(optimizer, two_losses(model, x, torch.randn(16, 2)))
    optimizer.step()
    return owner.table - before


def test_an_embedding_with_a_fused_optimizer_is_refused():
    """torchrec 2729: its table would take an update for each task."""
    with pytest.raises(RuntimeError, match=r"LookupThatTrainsItself.*updates a tensor of its own"):
        table_after_one_step(lambda sgd: MGDAOptimizer.balanced(sgd, within=1))


def test_a_measuring_step_does_not_copy_all_of_a_quantised_model():
    bnb = pytest.importorskip("bitsandbytes")
    torch.manual_seed(0)
    frozen = nn.Sequential(
        *(bnb.nn.Linear4bit(64, 64, bias=False, quant_type="nf4").to("cpu") for _ in range(8))
    )
    adapter, nodes, most = nn.Linear(4, 64), [], []
    for layer in frozen:
        layer.register_forward_hook(lambda _, __, output: nodes.append(output.grad_fn))
    originals = {layer.weight.data_ptr() for layer in frozen}

    def count_copies(_):  # when a backward pass has come through all the frozen layers
        most.append(sum(node.tensors[1].data_ptr() not in originals for node in nodes))

    hidden = adapter(batch(0))
    hidden.register_hook(count_copies)
    z = frozen(hidden)
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(adapter.parameters()))
    optimizer.combine({"a": z.square().mean(), "b": (z - 1).abs().mean()}).backward()
    assert max(most) <= 1, f"copies of {max(most)} of the 8 weights were alive at once"


def test_activation_offloading_is_refused_by_name():
    offloading = pytest.importorskip("trl.models.activation_offloading")
    model = TwoHeads()
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(model.parameters()))
    offloaded = offloading.OffloadActivations(use_pin_memory=False, use_streams=False)
    with pytest.raises(RuntimeError, match="activation offloading"), offloaded:
        optimizer.combine(model(batch(0))).backward()


def with_a_memory_bank(how):
    owner = nn.Module()
    owner.register_buffer("bank", torch.randn(4, 8))

    class Match(torch.autograd.Function):
        @staticmethod
        def forward(ctx, z):
            ctx.mean = z.mean(0)
            ctx.bank = owner.bank
            ctx.save_for_backward(owner.bank)
            return z.clone()

        @staticmethod
        def backward(ctx, incoming):
            if how == "replaced":
                owner.bank = (owner.bank + ctx.mean) / 2
            else:
                banks = {"saved": ctx.saved_tensors[0], "on ctx": ctx.bank, "outside": owner.bank}
                banks[how][0] = (banks[how][0] + ctx.mean) / 2
            return incoming.clone()

    return Match.apply


@pytest.mark.parametrize("how", ["outside", "on ctx", "saved", "replaced"])
def test_a_memory_bank_that_the_backward_pass_updates_gets_a_warning(how):
    model = TwoHeads()
    z = with_a_memory_bank(how)(model.trunk(batch(0)))
    optimizer = balanced(torch.optim.SGD(model.parameters(), 0.01))
    with pytest.warns(RuntimeWarning, match=r"of Match changes a tensor.*memory bank"):
        optimizer.combine([head(z).square().mean() for head in model.heads.values()]).backward()
