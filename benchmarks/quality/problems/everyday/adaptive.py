"""Problems whose data depend on the model: PPO, GRPO and a GAN, with customary coefficients."""

import copy
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..base import Errors
from ..images import digits
from .base import Everyday, error_rate, mlp

REUSE, GROUP = 4, 8


def _clipped_surrogate(logs: Tensor, old_logs: Tensor, advantages: Tensor) -> Tensor:
    """On fresh samples its value is zero but for rounding."""
    ratio = (logs - old_logs).exp()
    return -torch.min(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages).mean()


class OnDigits(Everyday):
    steps = 1000

    def __init__(self, folder: Path | None) -> None:
        super().__init__()
        data = digits(folder, "plain", small=True)
        self.inputs, self.labels, self.rows = data.inputs, data.targets["left"].values, data.rows


class Policy(OnDigits):
    """It guesses a digit, and learns only whether that was right. Samples serve four steps."""

    def __init__(self, folder: Path | None) -> None:
        super().__init__(folder)
        self.trunk, self.actor = mlp(196, 128, activation=nn.Tanh), nn.Linear(128, 10)
        self.drawn, self.samples = 0, ()

    def logs(self, rows: Tensor) -> Tensor:
        return self.actor(self.trunk(self.inputs[rows])).log_softmax(1)

    @torch.no_grad()
    def draw(self) -> Any:
        if self.drawn % REUSE == 0:
            logs = self.logs(rows := super().draw())
            guesses = torch.multinomial(logs.exp().nan_to_num(1), GROUP, replacement=True)
            rewards = (guesses == self.labels[rows, None]).float()
            self.samples = rows, guesses, logs.gather(1, guesses), rewards
        self.drawn += 1
        return self.samples

    def errors_on(self, rows: Tensor) -> Errors:
        return {"policy": error_rate(self.logs(rows), self.labels[rows])}


class Ppo(Policy):
    tasks, regularisers = ["policy", "value", "entropy"], ("entropy",)

    def __init__(self, folder: Path | None) -> None:
        super().__init__(folder)
        self.critic = nn.Linear(128, 1)

    def terms(self, rows: Any) -> dict[str, Tensor]:
        rows, guesses, old_logs, rewards = rows
        features = self.trunk(self.inputs[rows])
        logs, values = self.actor(features).log_softmax(1), self.critic(features)
        advantages = rewards - values.detach()
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        return {
            "policy": _clipped_surrogate(logs.gather(1, guesses), old_logs, advantages),
            "value": 0.5 * (values - rewards).square().mean(),
            "entropy": 0.01 * (logs.exp() * logs).sum(1).mean(),
        }


class Grpo(Policy):
    tasks, regularisers = ["policy", "kl"], ("kl",)

    def __init__(self, folder: Path | None) -> None:
        super().__init__(folder)
        self.reference = copy.deepcopy(nn.Sequential(self.trunk, self.actor)).__call__

    def terms(self, rows: Any) -> dict[str, Tensor]:
        rows, guesses, old_logs, rewards = rows
        advantages = (rewards - rewards.mean(1, True)) / (rewards.std(1, keepdim=True) + 1e-4)
        logs, reference = self.logs(rows), self.reference(self.inputs[rows]).detach().log_softmax(1)
        return {
            "policy": _clipped_surrogate(logs.gather(1, guesses), old_logs, advantages),
            "kl": 0.04 * (logs.exp() * (logs - reference)).sum(1).mean(),
        }


class Gan(OnDigits):
    """It paints an image's lower half from the upper one, with the coefficients of pix2pix."""

    tasks, regularisers = ["l1", "adversarial"], ("adversarial",)
    rates = Everyday.rates | {"SGD": (0.001, 0.003, 0.01)}

    def __init__(self, folder: Path | None) -> None:
        super().__init__(folder)
        self.generator = nn.Sequential(mlp(98, 128, 128), nn.Linear(128, 98))
        critic = nn.Sequential(nn.Linear(196, 128), nn.LeakyReLU(0.2), nn.Linear(128, 1))
        self.critic = critic.__call__  # not a submodule: it has an optimizer of its own
        self.critic_optimizer = torch.optim.Adam(
            critic.parameters(), 2e-4, (0.5, 0.999), fused=True
        )

    def painted(self, rows: Tensor) -> Tensor:
        return torch.cat([upper := self.inputs[rows, :98], self.generator(upper)], 1)

    def draw(self) -> Tensor:
        rows = super().draw()
        real, fake = self.critic(self.inputs[rows]), self.critic(self.painted(rows).detach())
        self.critic_optimizer.zero_grad()
        (F.softplus(-real) + F.softplus(fake)).mean().backward()
        self.critic_optimizer.step()
        return rows

    def terms(self, rows: Tensor) -> dict[str, Tensor]:
        fake = self.painted(rows)
        return {
            "l1": 100 * F.l1_loss(fake[:, 98:], self.inputs[rows, 98:]),
            "adversarial": F.softplus(-self.critic(fake)).mean(),
        }

    def errors_on(self, rows: Tensor) -> Errors:
        return {"l1": float(F.l1_loss(self.painted(rows)[:, 98:], self.inputs[rows, 98:]))}
