"""Small models after those of public reports."""

import copy
import statistics

import torch
from torch import nn

from torch_mgda import MGDAOptimizer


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
