"""Small networks, and MGDA written out in plain PyTorch and SciPy."""

import json
import socket
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import nnls
from torch import nn
from torch.nn.functional import mse_loss

from torch_mgda import MGDAOptimizer

ROOT = Path(__file__).parents[1]


def cases(name):
    return json.loads((ROOT / "tests/data" / name).read_text())


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def close(actual, expected, tol=1e-5):
    """Equal to within `tol` of the largest expected value."""
    actual, expected = (
        x.detach().to_dense().cpu().double()
        if torch.is_tensor(x)
        else torch.tensor(np.array(x, float), device="cpu")
        for x in (actual, expected)
    )
    size = float(expected.abs().max()) if expected.numel() else 0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tol * size)


def convex_weights(rows):
    """The min-norm weights, as the least-squares problem of Lawson and Hanson, chapter 23."""
    matrix = rows.cpu().double().numpy()
    matrix = matrix / np.linalg.norm(matrix, axis=1).min()
    target = np.append(np.zeros(matrix.shape[1]), 1)
    weights, _ = nnls(np.vstack([matrix.T, np.ones(len(matrix))]), target, maxiter=100_000)
    return torch.tensor(weights / weights.sum(), device=rows.device)


def default_weights(rows):
    """normalize="l2", rescale="median"."""
    norms = rows.double().norm(dim=1)
    return (
        convex_weights(rows / norms[:, None]) / norms * len(rows) * norms.log().quantile(0.5).exp()
    )


def per_task(losses, tensors):
    losses = losses.values() if isinstance(losses, dict) else losses
    return [torch.autograd.grad(x, tensors, retain_graph=True, allow_unused=True) for x in losses]


def flatten(gradients, tensors):
    parts = [torch.zeros_like(t) if g is None else g.to_dense() for g, t in zip(gradients, tensors)]
    return torch.cat([part.flatten().double() for part in parts])


def expected_gradients(losses, params, *, shared=None, features=None, weigh=default_weights):
    """By default, `shared` is what several losses reach."""
    params = [p for p in params if p.requires_grad]
    columns = list(zip(*per_task(losses, params)))
    if shared is None:
        shared = [p for p, c in zip(params, columns) if sum(g is not None for g in c) > 1]
    compared = list(shared) if features is None else features
    weights = weigh(torch.stack([flatten(row, compared) for row in per_task(losses, compared)]))
    expected = {}
    for param, column in zip(params, columns):
        factors = weights.tolist() if any(param is p for p in shared) else [1] * len(column)
        terms = [w * g.to_dense() for w, g in zip(factors, column) if g is not None]
        expected[param] = sum(terms) if terms else None
    return expected


def check_gradients(expected, tol=1e-5):
    assert expected
    for param, gradient in expected.items():
        if gradient is None:
            assert param.grad is None
        else:
            close(param.grad, gradient, tol)


def check_parameters(actual, expected, tol=1e-5):
    for mine, theirs in zip(actual.parameters(), expected.parameters(), strict=True):
        close(mine, theirs, tol)


class Net(nn.Module):
    """Three regression heads of unequal size, whose losses differ in scale."""

    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.trunk = nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 6), nn.Tanh())
        self.heads = nn.ModuleDict({name: nn.Linear(6, n + 1) for n, name in enumerate("abc")})

    def forward(self, x):
        features = self.trunk(x)
        return {name: head(features) for name, head in self.heads.items()}, features

    def losses(self, x):
        return losses_of(self(x)[0], x)


def losses_of(outputs, x):
    scales = {"a": 1.0, "b": 10.0, "c": 0.1}
    return {
        n: scales[n] * mse_loss(y.float(), x[:, : y.shape[1]].sin().float())
        for n, y in outputs.items()
    }


def batches(count, size=8):
    generator = torch.Generator().manual_seed(1)
    data = torch.randn(count, size, 5, generator=generator, device="cpu")
    return list(data.to(torch.get_default_device()))


def mgda(model, **options):
    return MGDAOptimizer(torch.optim.SGD(model.parameters(), lr=0.1), **options)


def auto(model, **options):
    return MGDAOptimizer.auto(torch.optim.SGD(model.parameters(), lr=0.01), **options)


def own_rule():
    """The one that the manual's how-to writes."""
    page, namespace = (ROOT / "docs/how-to/your-own-rule.md").read_text(), {}
    exec(page.split("```python")[1].split("```")[0], namespace)
    return namespace["Impartial"]()


def train(model, optimizer, data):
    for x in data:
        optimizer.zero_grad()
        optimizer.combine(model.losses(x)).backward()
        optimizer.step()
    return model


def step(optimizer, losses):
    optimizer.zero_grad()
    optimizer.combine(losses).backward()
    optimizer.step()


def check_same_state(first, second):
    """Of two pairs of a model and its optimizer."""

    def plain(value):
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        return repr(value.tolist() if torch.is_tensor(value) else value)  # NaN equals itself then

    for one, other in zip(first, second, strict=True):
        assert plain(one.state_dict()) == plain(other.state_dict())
