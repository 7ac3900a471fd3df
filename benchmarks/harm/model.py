"""A scenario's network, with its data, its losses and its errors."""

import copy
import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .scenarios import BATCH, Scenario

INPUTS, WIDTH, CLASSES, NOISE = 8, 32, 4, 0.05
OUTPUTS = {"regression": 1, "sum-reduced": 1, "likelihood": 2}


class Model(nn.Module):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self.scenario = scenario
        layers = [nn.Linear(INPUTS, WIDTH), nn.Tanh()]
        if scenario.deep:
            layers += [nn.Linear(WIDTH, WIDTH), nn.ReLU()]
        self.trunk = nn.Sequential(*layers)
        self.heads = nn.ModuleList(
            nn.Linear(WIDTH, OUTPUTS.get(k, CLASSES)) for k in scenario.kinds
        )
        # What each task is to learn: a small random network, and another after a shift.
        self.teachers = [[_teacher(), _teacher()] for _ in scenario.kinds]
        self.critic = [nn.Sequential(nn.Linear(1, 16), nn.LeakyReLU(0.2), nn.Linear(16, 1))]
        self.start = [copy.deepcopy(self.trunk)]  # in lists, so that these are not trained

    def has(self, kind: str, task: int) -> int | None:
        """The step of this event, if the task has it."""
        events = self.scenario.events
        return next((e.step for e in events if (e.kind, e.task) == (kind, task)), None)

    def truth(self, task: int, x: Tensor, step: int) -> Tensor:
        first, second = self.teachers[task][step >= (self.has("shift", task) or math.inf)]
        return (x @ first).tanh() @ second

    def is_present(self, task: int, step: int) -> bool:
        in_gap = self.has("gaps", task) and step % 4 != 1
        late, leaves = self.has("late", task) or 0, self.has("leaves", task) or math.inf
        return late <= step < leaves and not in_gap

    def factor(self, task: int, step: int) -> float:
        factor = self.scenario.factors[task]
        if end := self.has("ramp", task):
            factor *= min(step / end, 1.0)
        if end := self.has("anneal", task):
            factor *= 100 ** max(1 - step / end, 0.0)
        return factor

    def task_loss(self, task: int, x: Tensor, features: Tensor, step: int) -> Tensor:
        kind, output = self.scenario.kinds[task], self.heads[task](features)
        truth = self.truth(task, x, step)
        wrong = self.has("outlier", task) == step
        if self.has("rare regime", task) and step % 25 == 24:
            truth = truth + 4
        if kind == "classes":
            loss = F.cross_entropy(output, truth.argmax(1))
            return 30 * loss if wrong else loss
        if kind == "policy":
            return _surrogate(output, 30 * truth if wrong else truth)
        target = (30 if wrong else 1) * truth[:, 0] + NOISE * torch.randn(len(x))
        squares = (output[:, 0] - target).square()
        if kind == "likelihood":  # it crosses zero
            log_variance = output[:, 1].clamp(min=-3)
            return (squares / log_variance.exp() + log_variance).mean() / 2
        return squares.mean() * (BATCH if kind == "sum-reduced" else 1)

    def losses(self, x: Tensor, step: int) -> dict[str, Tensor | float]:
        features, absence = self.trunk(x), self.scenario.absence
        losses: dict[str, Tensor | float] = {}
        for task in range(len(self.heads)):
            if self.is_present(task, step):
                losses[str(task)] = self.factor(task, step) * self.task_loss(
                    task, x, features, step
                )
            elif absence == "zero":
                losses[str(task)] = 0.0
            elif absence == "NaN":  # as when all labels are ignored
                losses[str(task)] = self.heads[task](features)[:0].mean()
        if extra := self.scenario.extra:
            losses[extra] = self.scenario.factors[0] * self._extra(extra, x, features)
        return losses

    def _extra(self, extra: str, x: Tensor, features: Tensor) -> Tensor:
        if extra == "adversarial":
            return 0.01 * F.softplus(-self.critic[0](self.heads[0](features)[:, :1])).mean()
        if extra == "weight decay":
            return 1e-5 * sum(param.square().sum() for param in self.parameters())
        if extra == "activity":
            return 1e-3 * features.square().mean()
        return 0.01 * (features - self.start[0](x).detach()).square().mean()

    def critic_loss(self, x: Tensor, step: int) -> Tensor:
        real, fake = self.truth(0, x, step)[:, :1], self.heads[0](self.trunk(x))[:, :1].detach()
        return (F.softplus(-self.critic[0](real)) + F.softplus(self.critic[0](fake))).mean()

    @torch.no_grad()
    def errors(self, x: Tensor, step: int) -> list[float]:
        """For each task, from 1 for a guess down to a floor of 0.01."""
        features, errors = self.trunk(x), []
        for task, kind in enumerate(self.scenario.kinds):
            output, truth = self.heads[task](features), self.truth(task, x, step)
            if kind == "classes":
                error = (output.argmax(1) != truth.argmax(1)).float().mean() / (1 - 1 / CLASSES)
            elif kind == "policy":
                regret = truth.amax(1, keepdim=True) - truth
                error = (output.softmax(1) * regret).sum(1).mean() / regret.mean()
            else:
                error = (output[:, 0] - truth[:, 0]).square().mean() / truth[:, 0].var()
            errors.append(min(float(error.nan_to_num(1.0)) + 0.01, 1.0))
        return errors


def _teacher() -> tuple[Tensor, Tensor]:
    return torch.randn(INPUTS, 4) / INPUTS**0.5, torch.randn(4, CLASSES) / 1.3


def _surrogate(logits: Tensor, rewards: Tensor) -> Tensor:
    """GRPO's loss on fresh samples. Its value is zero but for rounding."""
    logs = logits.nan_to_num(0, 0, 0).log_softmax(1)
    actions = torch.multinomial(logs.exp(), 4, replacement=True)
    chosen, got = logs.gather(1, actions), rewards.gather(1, actions)
    return -((chosen - chosen.detach()).exp() * (got - got.mean(1, keepdim=True))).mean()
