"""Limits, fixed terms and a primary task, beside awkward losses and loops."""

import copy
import math
import statistics

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.helpers.eventful import TEST_X, adam, balanced, pair, sgd, train, truth, weights_of
from tests.helpers.libraries import batch, policy_loss, rollouts
from tests.helpers.reported import backward, group_policy
from torch_mgda import MGDAOptimizer


def pulled(micro_batches, limit=0.25, steps=700, inner=adam(0.01), divide=True, bare_step=False):
    """`main` pulls x to 1, and `d`, the mean of x squared, has a limit. Returns d at each step."""
    torch.manual_seed(0)
    x, seen = nn.Parameter(torch.zeros(10)), []
    bare = inner([x])
    optimizer = balanced(bare, limits={"d": limit})
    for step in range(steps):
        optimizer.zero_grad()
        changes = micro_batches(step)
        for change in changes:
            main = (x - 1 - 0.1 * torch.randn(10)).square().mean()
            loss = optimizer.combine(change({"main": main, "d": x.square().mean()}))
            (loss / (len(changes) if divide else 1)).backward()
        (bare if bare_step else optimizer).step()
        seen.append(x.square().mean().item())
    return seen


def policy(wrap, inner, steps, coefficient=1.0, reuse=1):
    """A bandit under GRPO's or PPO's loss. Returns the final KL and the expected reward."""
    torch.manual_seed(0)
    logits, rewards = nn.Parameter(torch.zeros(10)), torch.linspace(0, 1, 10)
    optimizer = inner([logits]) if wrap is None else balanced(inner([logits]), **wrap)
    for step in range(steps):
        log_p = logits.log_softmax(0)
        if step % reuse == 0:
            actions = torch.multinomial(log_p.exp(), 64, True)
            got, old = rewards[actions] + 0.1 * torch.randn(64), log_p[actions].detach()
            advantages = (got - got.mean()) / got.std()
        kl = (log_p.exp() * (log_p + math.log(10))).sum()
        losses = {"pg": -((log_p[actions] - old).exp() * advantages).mean(), "kl": coefficient * kl}
        optimizer.zero_grad()
        (sum(losses.values()) if wrap is None else optimizer.combine(losses)).backward()
        optimizer.step()
    return kl.item(), (log_p.exp() @ rewards).item()


def test_a_limit_holds_beside_a_policy_loss():
    """A limit on the KL holds beside GRPO's loss, whose value is zero but for rounding."""
    kl, _ = policy({"limits": {"kl": 0.05}}, adam(0.02), 800)
    assert kl < 3 * 0.05


def test_a_limited_loss_that_a_micro_batch_lacks_is_not_a_zero():
    """A limit holds for a loss that only one of four micro-batches has, whose key is left out."""
    seen = pulled(lambda _: [dict] + 3 * [lambda losses: {"main": losses["main"]}])
    assert statistics.fmean(seen[-100:]) < 1.3 * 0.25


def test_a_limit_keeps_its_units_under_undivided_accumulation():
    """A limit is in the units of the loss as passed, also if micro-batches are simply added."""
    seen = pulled(lambda _: 4 * [dict], divide=False)
    assert statistics.fmean(seen[-100:]) == pytest.approx(0.25, rel=0.3)


def test_a_limit_out_of_reach_does_not_blow_sgd_up():
    """A limit that is too tight for SGD's rate leaves the loss no higher than no limit would."""
    seen = pulled(lambda _: [dict], limit=1e-3, inner=lambda params: torch.optim.SGD(params, 0.5))
    assert max(seen) < 10  # without a limit it goes to 1


def test_a_new_primary_task_leads_after_a_resume():
    """Goals may change freely on a resume: the new primary task does not keep a helper's 0.001."""
    model, first = train(pair, adam(0.01), 600, wrap={"primary": "a"})
    optimizer = balanced(torch.optim.Adam(model.parameters(), 0.01), primary="b")
    optimizer.load_state_dict(first.state_dict())
    for x in torch.randn(10, 32, 8):
        optimizer.zero_grad()
        optimizer.combine(pair(model, x)).backward()
        optimizer.step()
    weights = weights_of(optimizer)
    assert weights["b"] > 0.1 * weights["a"]


def test_primary_says_that_it_cannot_judge_a_helper_that_takes_turns():
    def losses(model, x, step):
        name, sign = ("helper", -1) if step % 2 else ("main", 1)
        return {name: F.mse_loss(model(x)[0], sign * truth(x)[0])}

    with pytest.warns(UserWarning, match=r"primary has no effect on \['helper'\]"):
        train(losses, adam(0.01), 100, wrap={"primary": "main"})


def test_stepping_the_bare_optimizer_does_not_void_a_limit_unannounced():
    with pytest.warns(UserWarning, match="not on the optimizer inside it"):
        pulled(lambda _: [dict], steps=40, bare_step=True)


@pytest.mark.filterwarnings("error:.*cannot be met")
def test_a_limit_that_is_then_met_is_not_called_out_of_reach():
    """A limit that the run goes on to meet gets no warning that it cannot be met."""
    model, _ = train(pair, sgd(0.1), 1000, wrap={"limits": {"b": 1e-3}})
    assert pair(model, TEST_X)["b"] < 1.3e-3


def test_a_fixed_term_keeps_its_coefficient_beside_a_task_of_low_priority():
    """A fixed term weighs about the same whether another task's priority is 0 or next to 0."""

    def relative_weight(priority):
        def losses(model, x, _):
            return pair(model, x) | {"l2": 1e-3 * model.trunk[0].weight.square().sum()}

        goals = {"fixed": ["l2"], "priority": {"b": priority}}
        weights = weights_of(train(losses, sgd(0.03), 30, wrap=goals)[1])
        return weights["l2"] / weights["a"]

    assert relative_weight(1e-4) > relative_weight(0) / 2


def test_a_kl_limit_holds_beside_a_policy_loss_whose_value_is_zero():
    """trl 4532: a limit must not depend on a constant in the other loss."""
    constant = 0.0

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


def test_a_limit_keeps_its_units_when_each_micro_batch_has_one_task():
    """transformers 30725: a micro-batch that lacks the limited loss must not count as a zero."""
    divisor = 2
    assert new_and_old_data(["new", "old"], divisor) == pytest.approx(0.5, rel=0.2)


def test_the_limited_task_may_come_in_the_first_micro_batch():
    """sentence-transformers 2708: the order of the data sets must not decide if a run starts."""
    order = ("old", "new")
    assert new_and_old_data(order, 2, steps=3) < 0.5


def test_a_limit_on_kl_holds_beside_a_policy_loss():
    torch.manual_seed(0)
    policy, found = nn.Linear(4, 3), []
    nn.init.zeros_(policy.weight), nn.init.zeros_(policy.bias)
    adam = torch.optim.Adam(policy.parameters(), 0.005)
    optimizer = MGDAOptimizer.balanced(adam, limits={"kl": 0.05})
    for step in range(500):
        x = batch(step, 64)
        logs = policy(x).log_softmax(1)
        kl = (logs.exp() * (logs + torch.tensor(3.0).log())).sum(1).mean()
        optimizer.zero_grad()
        losses = {"policy": policy_loss(policy, x, *rollouts(policy, x)), "kl": kl}
        optimizer.combine(losses).backward()
        optimizer.step()
        found.append(kl.item())
    assert sum(found[-100:]) / 100 < 0.1


def test_a_stiff_loss_on_its_way_down_is_not_upset_when_the_rate_decays():
    """Fixed weights leave the equation's loss at 0.01, and too much pressure at 0.05."""
    training = pytest.importorskip("benchmarks.goals.training")  # it needs torchvision
    ended = training.train(None, training.Job("boundary", "balanced", ("limits", 1e-4)))["test"]
    assert ended["main"] < 0.03
    assert ended["other"] < 1.08e-4
