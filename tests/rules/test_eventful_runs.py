"""Eventful runs, in which `balanced` must do no harm."""

import copy
import statistics

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.helpers.eventful import (
    TEST_X,
    Net,
    adam,
    balanced,
    pair,
    sgd,
    train,
    truth,
    weights_of,
)
from tests.helpers.generators import applied, train_generator
from tests.helpers.libraries import batch, policy_loss, rollouts
from tests.helpers.reported import backward, group_policy
from torch_mgda import MGDAOptimizer


def errors(losses, step, *args, **options):
    """Each test loss, as it is defined at `step`: of the plain sum, and of `balanced`."""
    models = (train(losses, *args, wrap=wrap, **options)[0] for wrap in (None, {}))
    return [{task: x.item() for task, x in losses(m, TEST_X, step).items()} for m in models]


def test_a_task_keeps_learning_after_its_data_changes():
    """After a lasting change of one task's targets, it is relearnt about as under the plain sum."""

    def losses(model, x, step):
        (a, b), (ya, yb) = model(x), truth(x)
        return {"a": F.mse_loss(a, ya + 1.5 * x[:, 7] * (step >= 1500)), "b": F.mse_loss(b, yb)}

    plain, ours = errors(losses, 1500, adam(0.01), 1700)
    assert ours["a"] < 5 * plain["a"]


def test_a_rare_regime_that_recurs_is_learnt():
    """A kind of batch that comes every 50 steps, with a large loss, is data and is learnt."""

    def losses(model, x, step):
        rare = step % 50 == 49
        x = torch.cat([x[:, :7], torch.full_like(x[:, :1], 6)], 1) if rare else x
        (a, b), (ya, yb) = model(x), truth(x)
        return {"a": F.mse_loss(a, ya + 8 * rare), "b": F.mse_loss(b, yb)}

    plain, ours = errors(losses, 49, sgd(0.01), 2000, decay=True)
    assert ours["a"] < 10 * plain["a"]


def test_a_trained_task_beside_a_new_head_is_not_wrecked():
    """Fine-tuning a trained model with a new head under SGD ends about where the plain sum does."""
    trained, _ = train(lambda m, x, _: {"a": pair(m, x)["a"]}, adam(0.01), 1500, decay=True)
    plain, ours = errors(pair, 0, sgd(0.1), 300, make=lambda: copy.deepcopy(trained), decay=True)
    assert sum(ours.values()) < 5 * sum(plain.values())


def test_micro_batches_of_one_example_give_the_large_batch():
    """64 micro-batches give the large batch's update, also if each batch has one hard example."""

    def run(parts):
        torch.manual_seed(0)
        model = Net()
        optimizer = balanced(torch.optim.SGD(model.parameters(), 0.01))
        for x in torch.randn(8, 64, 8):
            ya, yb = truth(x)
            ya[0] += 20
            optimizer.zero_grad()
            for rows in torch.arange(64).chunk(parts):
                a, b = model(x[rows])
                losses = {"a": F.mse_loss(a, ya[rows]), "b": F.mse_loss(b, yb[rows])}
                (optimizer.combine(losses) / parts).backward()
            optimizer.step()
        return model.a.weight.grad

    torch.testing.assert_close(run(64), run(1), rtol=1e-3, atol=1e-4)


def test_a_deliberate_factor_of_100_is_lowered_no_more_than_documented():
    """In 100 * L1 + GAN, where no task has a head, L1 is lowered by at most its peak over 10."""
    torch.manual_seed(0)
    maker = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 8))
    critic = nn.Sequential(nn.Linear(8, 32), nn.LeakyReLU(0.2), nn.Linear(32, 1))
    optimizer = balanced(torch.optim.Adam(maker.parameters(), 2e-3, (0.5, 0.999)))
    other, peak = torch.optim.Adam(critic.parameters(), 2e-3, (0.5, 0.999)), 0.0
    for x in torch.randn(500, 32, 8):
        real, fake = x.tanh() + 0.3 * torch.randn_like(x), maker(x)
        other.zero_grad()
        (F.softplus(critic(fake.detach())) + F.softplus(-critic(real))).mean().backward()
        other.step()
        losses = {"l1": 100 * F.l1_loss(fake, real), "gan": F.softplus(-critic(fake)).mean()}
        peak = max(peak, losses["l1"].item())
        optimizer.zero_grad()
        optimizer.combine(losses).backward(inputs=list(maker.parameters()))
        optimizer.step()
    weights = weights_of(optimizer)
    assert weights["gan"] / weights["l1"] <= 1.5 * peak / 10


def test_a_small_kl_with_a_learnt_prior_does_not_collapse_unannounced():
    """In L1 + 0.001 * KL, a learnt prior is a head, so the KL is raised as a task would be."""
    mix = torch.randn(4, 64, generator=torch.Generator().manual_seed(5))

    def make():
        model = nn.Module()
        model.encode = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 8))
        model.decode = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 64))
        model.prior = nn.Parameter(torch.zeros(2, 4))
        return model

    def losses(model, x, _):
        (mean, log_var), (mean0, log_var0) = model.encode(x).chunk(2, 1), model.prior
        code = mean + (log_var / 2).exp() * torch.randn_like(mean)
        kl = ((mean - mean0) ** 2 + log_var.exp()) / log_var0.exp() - log_var + log_var0 - 1
        image = F.l1_loss(model.decode(code), x[:, :4] @ mix)
        return {"image": image, "kl": 0.001 * kl.sum(1).mean() / 2}

    with pytest.warns(UserWarning, match=r"raising the coefficient of 'kl'.*fixed=\['kl'\]"):
        train(losses, adam(0.01), 200, wrap={}, make=make)


def test_an_outlier_in_the_first_batch_is_forgotten():
    """One bad first batch, under clipped SGD, does not hold its task back for the whole run."""

    def losses(model, x, step):
        (a, b), (ya, yb) = model(x), truth(x)
        return {"a": F.mse_loss(a, ya * (60 if step == 0 else 1)), "b": F.mse_loss(b, yb)}

    plain, ours = errors(losses, 1, sgd(0.03), 300, clip=1.0)
    assert ours["a"] < 5 * plain["a"]


def test_a_placeholder_of_zero_does_not_switch_the_repair_off():
    """A task in small units is repaired, also if 0.0 stood for it in the first step."""

    def losses(model, x, step):
        found = pair(model, x)
        return {"a": found["a"], "b": 1e-3 * found["b"] if step else 0.0}

    model, _ = train(losses, adam(0.01), 400, wrap={})
    assert pair(model, TEST_X)["b"] < 0.01  # 3e-5 if the key is left out; 0.1 under the plain sum


def test_a_fixed_penalty_on_all_parameters_does_not_switch_the_repair_off():
    """A task in small units is repaired, also beside a tiny fixed L2 term on all parameters."""

    def losses(model, x, _):
        found, l2 = pair(model, x), sum(p.square().sum() for p in model.parameters())
        return {"a": found["a"], "b": 1e-3 * found["b"], "l2": 1e-9 * l2}

    model, _ = train(losses, adam(0.01), 400, wrap={"fixed": ["l2"]})
    assert pair(model, TEST_X)["b"] < 0.01  # 1e-5 without the term; 0.1 under the plain sum


@pytest.mark.parametrize("kind", ["pix2pix", "vocoder"])
def test_customary_coefficients_stay(kind):
    weights = applied(train_generator(kind))
    assert weights["adv"] == weights["main"] == 1


def test_a_policy_loss_whose_value_is_zero_on_fresh_samples_keeps_learning():
    """trl 3294: a surrogate that goes from 1e-9 to 1e-2 on reused samples is no jump to cut."""
    constant = 0.0

    def sgd(params):
        return torch.optim.SGD(params, lr=0.1)

    run = {"steps": 120, "reuse": 4, "constant": constant}
    plain, _ = group_policy(sgd, **run)
    ours, _ = group_policy(lambda params: MGDAOptimizer.balanced(sgd(params)), **run)
    assert ours > 0.8 * plain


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


def test_a_huge_value_loss_is_repaired_beside_a_policy_loss_that_starts_at_zero():
    """stable-baselines3 922: both tasks have heads, and one outweighs the other 2,000 times."""
    constant = 0.0
    by_hand = actor_critic(lambda adam: adam, value_weight=0.5e-4)
    assert actor_critic(MGDAOptimizer.balanced, constant=constant) > 0.75 * by_hand


def test_micro_batches_of_a_policy_loss_give_the_large_batchs_gradient():
    def gradient_lengths(parts):
        torch.manual_seed(0)
        policy, lengths = nn.Linear(4, 3), []
        optimizer = MGDAOptimizer.balanced(torch.optim.SGD(policy.parameters(), 0.0))
        for step in range(20):
            x = batch(step, 32)
            optimizer.zero_grad()
            for piece in zip(*(t.chunk(parts) for t in (x, *rollouts(policy, x)))):
                (optimizer.combine({"policy": policy_loss(policy, *piece)}) / parts).backward()
            lengths.append(policy.weight.grad.norm())
            optimizer.step()
        return torch.stack(lengths)

    torch.testing.assert_close(gradient_lengths(4), gradient_lengths(1), rtol=0.05, atol=0)
