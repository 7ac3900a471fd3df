"""Two tasks that can be trained on the plain sum or under `balanced`."""

import torch
from torch import nn
from torch.nn import functional as F

from torch_mgda import MGDAOptimizer

balanced = MGDAOptimizer.balanced


TEST_X = torch.randn(2000, 8, generator=torch.Generator().manual_seed(99))


class Net(nn.Module):
    def __init__(self, width=32, outputs=1):
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(8, width), nn.Tanh())
        self.a, self.b = nn.Linear(width, 1), nn.Linear(width, outputs)

    def forward(self, x):
        z = self.trunk(x)
        return self.a(z).squeeze(-1), self.b(z).squeeze(-1)


def truth(x):
    c = x.T
    return (c[0] + c[1]).tanh() + (c[2] - c[3]).tanh(), (c[4] + c[5]).tanh() - (c[6] + c[0]).tanh()


def pair(model, x, step=None):
    return {task: F.mse_loss(p, y) for task, p, y in zip("ab", model(x), truth(x))}


def sgd(lr):
    return lambda params: torch.optim.SGD(params, lr, momentum=0.9)


def adam(lr):
    return lambda params: torch.optim.Adam(params, lr)


def train(losses, inner, steps, wrap=None, make=Net, clip=None, decay=False):
    """On the plain sum, unless `wrap` holds the options of `balanced`."""
    torch.manual_seed(0)
    model = make()
    optimizer = inner(model.parameters())
    optimizer = optimizer if wrap is None else balanced(optimizer, **wrap)
    lr = optimizer.param_groups[0]["lr"]
    torch.manual_seed(100)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * (1 - decay * step / steps)
        found = losses(model, torch.randn(32, 8), step)
        optimizer.zero_grad()
        (sum(found.values()) if wrap is None else optimizer.combine(found)).backward()
        if clip:
            nn.utils.clip_grad_norm_(model.parameters(), clip)
        optimizer.step()
    return model, optimizer


def weights_of(optimizer):
    return dict(zip(optimizer.report.tasks, optimizer.report.weights.tolist()))
