"""Faults met when trying it as a new user would. Each test asserts the right behaviour."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from torch_mgda import MGDAOptimizer, record_terms, terms


def train_generator(kind, steps=30):
    """A generator under the customary coefficients. No term has a head: the critic is frozen."""
    torch.manual_seed(0)
    generator = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 64), nn.Tanh())
    features = nn.Sequential(nn.Linear(64, 64), nn.LeakyReLU(0.2)).requires_grad_(False)
    critic = nn.Linear(64, 1).requires_grad_(False)
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(generator.parameters(), 2e-4))
    for _ in range(steps):
        x = 0.3 * torch.rand(32, 64) - 1 + 1.5 * (torch.rand(32, 64) < 0.2)  # a dark image
        fake = generator(x)
        if kind == "pix2pix":
            adversarial = F.softplus(-critic(features(fake))).mean()
            losses = {"main": 100 * F.l1_loss(fake, x), "adv": adversarial}
        else:
            spectra = [(torch.fft.rfft(y).abs() + 0.1).log() for y in (fake, x)]
            losses = {
                "main": 45 * F.l1_loss(*spectra),
                "fm": 2 * F.l1_loss(features(fake), features(x)),
                "adv": (critic(features(fake)) - 1).square().mean(),
            }
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        optimizer.step()
    return optimizer


def applied(optimizer):
    return dict(zip(optimizer.report.tasks, optimizer.report.weights.tolist()))


@pytest.mark.parametrize("kind", ["pix2pix", "vocoder"])
def test_customary_coefficients_stay(kind):
    weights = applied(train_generator(kind))
    assert weights["adv"] == weights["main"] == 1


def test_the_advice_does_not_call_a_sum_balanced_that_the_run_has_rewritten():
    summary = train_generator("pix2pix").summary()
    rewritten = max(summary.weights.values()) > 5 * min(summary.weights.values())
    assert not (rewritten and "already balanced" in summary.advice), summary


def train_two_heads(scale, steps, **options):
    torch.manual_seed(0)
    trunk, a, b = nn.Sequential(nn.Linear(8, 32), nn.Tanh()), nn.Linear(32, 1), nn.Linear(32, 1)
    adam = torch.optim.Adam(nn.ModuleList([trunk, a, b]).parameters())
    optimizer = MGDAOptimizer.balanced(adam, **options)
    for x in torch.randn(steps, 64, 8):
        z = trunk(x)
        losses = {"a": scale * F.mse_loss(a(z), x[:, :1]), "b": F.mse_loss(b(z), x[:, 1:2])}
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        optimizer.step()
    return optimizer


def test_the_advice_does_not_tell_me_to_do_what_i_am_doing():
    summary = train_two_heads(1000, steps=20, within="auto").summary()
    assert 'train with balanced(within="auto")' not in summary.advice, summary


def test_the_advice_does_not_say_keep_your_sum_after_primary_has_dropped_a_helper():
    optimizer = train_two_heads(1, steps=200, primary="a")
    weights = applied(optimizer)
    dropped = weights["b"] < weights["a"] / 100
    assert not (dropped and "already balanced" in optimizer.summary().advice), optimizer.summary()


def test_losses_that_reach_zero_together_need_no_choice_between_them():
    """As a boundary and an initial condition do. Here: two equations with a common solution."""
    torch.manual_seed(0)
    w = nn.Parameter(torch.zeros(2))
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD([w], 0.05))
    for _ in range(600):
        losses = {"a": (w[0] + 0.3 * w[1] - 1) ** 2, "b": (w[0] - 0.3 * w[1] + 1) ** 2}
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        optimizer.step()
    assert max(loss.item() for loss in losses.values()) < 1e-6  # both were 1
    assert "choose between them" not in optimizer.summary().advice, optimizer.summary()


def test_a_per_token_kl_is_split_or_refused_with_a_remedy_that_i_have_not_applied():
    """The form of TRL's GRPO loss. Under MGDAMixin the user gets this same message."""
    torch.manual_seed(0)
    logp = torch.randn(2, 3, requires_grad=True)
    with record_terms():
        loss = (-logp + 0.04 * logp.square()).mean()
    try:
        assert len(terms(loss, ["policy", "kl"])) == 2
    except ValueError as error:
        assert "Compute it inside `with record_terms():`" not in str(error)


def test_a_keras_optimizer_is_accepted_or_named_in_the_refusal(monkeypatch, tmp_path):
    monkeypatch.setenv("KERAS_BACKEND", "torch")
    monkeypatch.setenv("KERAS_HOME", str(tmp_path))
    keras = pytest.importorskip("keras")
    try:
        MGDAOptimizer.balanced(keras.optimizers.Adam())
    except TypeError as error:
        assert "keras" in str(error).lower()
