"""A generator under the customary coefficients."""

import torch
from torch import nn
from torch.nn import functional as F

from torch_mgda import MGDAOptimizer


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
