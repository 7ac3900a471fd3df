"""Faults found by rebuilding public reports. Each test asserts the right behaviour."""

import copy
import re
import statistics
import warnings

import pytest
import torch
from torch import nn

from torch_mgda import MGDAOptimizer, record_terms, terms

pytestmark = pytest.mark.filterwarnings("ignore")


def backward(optimizer, losses):
    """A bare optimizer takes the plain sum."""
    optimizer.zero_grad()
    wrapped = isinstance(optimizer, MGDAOptimizer)
    (optimizer.combine(losses) if wrapped else sum(losses.values())).backward()


def two_heads():
    torch.manual_seed(0)
    return nn.ModuleList([nn.Linear(4, 8), nn.Linear(8, 1), nn.Linear(8, 1)])


def two_losses(model, x, y):
    z = model[0](x).tanh()
    return {
        "a": (model[1](z) - y[:, :1]).square().mean(),
        "b": (model[2](z) - y[:, 1:2]).square().mean(),
    }


def group_policy(make, *, steps, reuse=1, beta=0.04, constant=0.0):
    """A bandit with advantages centred in each group. Gives the last rewards' and KL's means."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 10))
    start, payoff = copy.deepcopy(net).requires_grad_(False), torch.randn(8, 10)
    optimizer, history = make(net.parameters()), []
    for step in range(steps):
        if step % reuse == 0:
            x = torch.randn(32, 8)
            before = net(x).log_softmax(1).detach()
            actions = torch.multinomial(before.exp(), 8, replacement=True)
            reward = (x @ payoff).gather(1, actions)
            advantage = (reward - reward.mean(1, True)) / (reward.std(1, keepdim=True) + 1e-4)
        now = net(x).log_softmax(1)
        ratio = (now - before).gather(1, actions).exp()
        policy = constant - torch.min(ratio * advantage, ratio.clamp(0.8, 1.2) * advantage).mean()
        kl = (now.exp() * (now - start(x).log_softmax(1))).sum(1).mean()
        backward(optimizer, {"policy": policy, "kl": beta * kl})
        optimizer.step()
        history.append((reward.mean().item(), kl.item()))
    return [statistics.mean(column) for column in zip(*history[-steps // 6 :])]


def test_a_policy_loss_whose_value_is_zero_on_fresh_samples_keeps_learning(constant=0.0):
    """trl 3294: a surrogate that goes from 1e-9 to 1e-2 on reused samples is no jump to cut."""

    def sgd(params):
        return torch.optim.SGD(params, lr=0.1)

    run = {"steps": 120, "reuse": 4, "constant": constant}
    plain, _ = group_policy(sgd, **run)
    ours, _ = group_policy(lambda params: MGDAOptimizer.balanced(sgd(params)), **run)
    assert ours > 0.8 * plain


def test_a_kl_limit_holds_beside_a_policy_loss_whose_value_is_zero(constant=0.0):
    """trl 4532: a limit must not depend on a constant in the other loss."""

    def make(params):
        return MGDAOptimizer.balanced(torch.optim.Adam(params, lr=0.01), limits={"kl": 0.1})

    _, kl = group_policy(make, steps=600, beta=1.0, constant=constant)
    assert kl < 0.15


def under_a_ceiling(seed, wrap, penalty=1.0):
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))
    optimizer, errors = wrap(torch.optim.SGD(net.parameters(), lr=0.02)), []
    for _ in range(300):
        x = torch.randn(32, 4)
        y = net(x)
        fit, cost = (y - x[:, :1]).square().mean(), (y - 2).relu().square().mean()
        backward(optimizer, {"fit": fit, "cost": penalty * cost})
        optimizer.step()
        errors.append(fit.item())
    return statistics.mean(errors[-50:])


def test_a_limit_of_zero_on_a_rare_cost_does_not_wreck_the_run():
    """omnisafe 384: a cost that is zero in most batches, with a limit of 0, under SGD."""

    def wrap(sgd):
        return MGDAOptimizer.balanced(sgd, limits={"cost": 0.0})

    errors = [under_a_ceiling(seed, wrap) for seed in (1, 3, 6, 8)]
    assert all(error < 0.3 for error in errors), errors  # an untrained network has about 1


def new_and_old_data(order, divisor, steps=700):
    """Each step has one micro-batch for each name in `order`. Gives the limited loss's mean."""
    torch.manual_seed(0)
    net, target = nn.Linear(6, 1), 2 * torch.randn(6, 1)
    start, seen = copy.deepcopy(net).requires_grad_(False), []
    optimizer = MGDAOptimizer.balanced(
        torch.optim.Adam(net.parameters(), lr=0.01), limits={"old": 0.5}
    )
    for _ in range(steps):
        optimizer.zero_grad()
        for name in order:
            x = torch.randn(128, 6)
            loss = (net(x) - (start(x) if name == "old" else x @ target)).square().mean()
            (optimizer.combine({name: loss}) / divisor).backward()
            seen += [loss.item()] * (name == "old")
        optimizer.step()
    return statistics.mean(seen[-100:])


def test_a_limit_keeps_its_units_when_each_micro_batch_has_one_task(divisor=2):
    """transformers 30725: a micro-batch that lacks the limited loss must not count as a zero."""
    assert new_and_old_data(["new", "old"], divisor) == pytest.approx(0.5, rel=0.2)


def test_the_limited_task_may_come_in_the_first_micro_batch(order=("old", "new")):
    """sentence-transformers 2708: the order of the data sets must not decide if a run starts."""
    new_and_old_data(order, 2, steps=3)


def test_terms_leaves_a_constant_with_the_terms_that_it_was_added_to(split=True):
    """bn-vae 4: the constant inside a KL must stay in the KL, or its limit means something else."""
    torch.manual_seed(0)
    encoder, decoder = nn.Linear(4, 8), nn.Linear(4, 4)
    adam = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], lr=0.02)
    optimizer, seen = MGDAOptimizer.balanced(adam, limits={"kl": 1.0}), []
    for x in torch.randn(500, 256, 4):
        with record_terms():
            centre, spread = encoder(x).chunk(2, dim=1)
            code = centre + (spread / 2).exp() * torch.randn_like(centre)
            image = (decoder(code) - x).square().sum(1).mean()
            parts = [part.sum(1).mean() for part in (centre.square(), spread.exp(), spread)]
            kl = 0.5 * (parts[0] + parts[1] - parts[2] - 4)
            loss = image + kl
        named = terms(loss, ["image", "kl", "kl", "kl"]) if split else {"image": image, "kl": kl}
        backward(optimizer, named)
        optimizer.step()
        seen.append(kl.item())
    assert statistics.mean(seen[-100:]) == pytest.approx(1.0, rel=0.2)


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


def test_an_embedding_with_a_fused_optimizer_takes_one_update_in_a_step():
    """torchrec 2729: under within=1 the table moves as under the sum, or the user is told."""
    plain = table_after_one_step(lambda sgd: sgd)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*LookupThatTrainsItself")
            ours = table_after_one_step(lambda sgd: MGDAOptimizer.balanced(sgd, within=1))
    except Exception as error:
        assert "LookupThatTrainsItself" in str(error)
    else:
        assert torch.allclose(ours, plain, atol=1e-6), float(ours.norm() / plain.norm())


def test_the_mixin_balances_or_refuses_a_layerwise_optimizer(tmp_path, layerwise=True):
    """transformers 31707: where hooks do the stepping, a loss 1,000 times too large stays so."""
    transformers = pytest.importorskip("transformers")
    from transformers.trainer_pt_utils import LayerWiseDummyOptimizer

    from torch_mgda.transformers import MGDAMixin

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = two_heads()

        def forward(self, x):
            losses = two_losses(self.layers, x, x)
            return {"loss": 1000 * losses["a"] + losses["b"]}

    class Balancing(MGDAMixin, transformers.Trainer):
        def name_terms(self, inputs):
            return ["a", "b"]

    model, given = Model(), None
    if layerwise:  # what optim="galore_adamw_layerwise" and its kin set up
        each = {param: torch.optim.AdamW([param], lr=0.01) for param in model.parameters()}
        for param in each:
            param.register_post_accumulate_grad_hook(
                lambda p: each[p].step() or each[p].zero_grad()
            )
        given = LayerWiseDummyOptimizer(optimizer_dict=each)
    arguments = transformers.TrainingArguments(
        tmp_path, max_steps=20, report_to=[], use_cpu=True, save_strategy="no", disable_tqdm=True
    )
    data = [{"x": x} for x in torch.randn(160, 4)]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "(?i).*(layer.?wise|wrapped optimizer)")
            trainer = Balancing(model, arguments, train_dataset=data, optimizers=(given, None))
            trainer.train()
    except Exception as error:
        assert re.search("(?i)layer.?wise|wrapped optimizer", str(error))
    else:
        weights = trainer.mgda_optimizer.summary().weights
        assert weights["a"] / weights["b"] < 0.02, weights


def actor_critic(wrap, value_weight=0.5, constant=0.0):
    """One trunk for policy and value, with returns in the hundreds. Gives the last reward."""
    torch.manual_seed(1)
    trunk, actor, critic = (
        nn.Sequential(nn.Linear(8, 32), nn.Tanh()),
        nn.Linear(32, 6),
        nn.Linear(32, 1),
    )
    nn.init.orthogonal_(actor.weight, 0.01)
    payoff, level = torch.randn(8, 6), 0.3 * torch.randn(8, 1)
    params = [*trunk.parameters(), *actor.parameters(), *critic.parameters()]
    optimizer, rewards = wrap(torch.optim.Adam(params, lr=0.003, eps=1e-5)), []
    for _ in range(40):
        x = torch.randn(256, 8)
        with torch.no_grad():
            before = actor(trunk(x)).log_softmax(1)
            actions = torch.multinomial(before.exp(), 1)
            reward = (x @ payoff).gather(1, actions)
            returns = 100 * (reward + x @ level)
            advantages = returns - critic(trunk(x))
        rewards.append(reward.mean().item())
        for rows in torch.randperm(256).view(4, 64).repeat(2, 1):
            z, gain = trunk(x[rows]), advantages[rows]
            gain = (gain - gain.mean()) / gain.std()
            ratio = (actor(z).log_softmax(1) - before[rows]).gather(1, actions[rows]).exp()
            policy = constant - torch.min(ratio * gain, ratio.clamp(0.8, 1.2) * gain).mean()
            value = value_weight * (critic(z) - returns[rows]).square().mean()
            backward(optimizer, {"policy": policy, "value": value})
            nn.utils.clip_grad_norm_(params, 0.5)
            optimizer.step()
    return statistics.mean(rewards[-10:])


def test_a_huge_value_loss_is_repaired_beside_a_policy_loss_that_starts_at_zero(constant=0.0):
    """stable-baselines3 922: both tasks have heads, and one outweighs the other 2,000 times."""
    by_hand = actor_critic(lambda adam: adam, value_weight=0.5e-4)
    assert actor_critic(MGDAOptimizer.balanced, constant=constant) > 0.75 * by_hand


def test_one_corrupt_batch_does_not_decide_the_summarys_weights(label=9999.0):
    """espnet 3885: the weights to paste into a sum are those of the run, and not of one step."""
    model, ratios = two_heads(), []
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(model.parameters(), lr=0.01))
    for step, x in enumerate(torch.randn(300, 32, 4)):
        y = x.clone()
        if step == 100:
            y[0, 0] = label
        backward(optimizer, two_losses(model, x, y))
        optimizer.step()
        ratios.append(float(optimizer.report.weights[0] / optimizer.report.weights[1]))
    weights = optimizer.summary().weights
    assert 0.5 < weights["a"] / weights["b"] / statistics.mean(ratios) < 2, weights


def test_a_loss_that_never_had_a_gradient_is_not_called_balanced():
    """predrnn-pytorch 11: a term that was detached by mistake is named."""
    model = two_heads()
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(model.parameters(), lr=0.01), within=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for x in torch.randn(200, 32, 4):
            decouple = torch.tensor(model[0](x).abs().mean().item())
            backward(optimizer, two_losses(model, x, x) | {"decouple": decouple})
            optimizer.step()
    said = [optimizer.summary().advice, *(str(warning.message) for warning in caught)]
    assert any("decouple" in line for line in said), said
