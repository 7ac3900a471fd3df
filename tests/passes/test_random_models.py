"""Random small models, in each mode, against a slow reference on the same model taken apart."""

import dataclasses
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.reference import close, default_weights, flatten, per_task
from torch_mgda import MGDAOptimizer

WIDTH = 6


@dataclasses.dataclass
class Recipe:
    tasks: int
    heads: str
    variances: bool
    tokens: bool
    tied: bool
    neck: int
    checkpointed: bool
    frozen: bool
    seed: int


recipes = st.builds(
    Recipe,
    tasks=st.integers(2, 5),
    heads=st.sampled_from(["apart", "cat", "stack", "one layer", "convolution"]),
    variances=st.booleans(),
    tokens=st.booleans(),
    tied=st.booleans(),
    neck=st.integers(0, 3),
    checkpointed=st.booleans(),
    frozen=st.booleans(),
    seed=st.integers(0, 1000),
)


class Model(nn.Module):
    """With `apart`, each task's row of `own` is a parameter, and no outputs are joined."""

    def __init__(self, recipe, apart):
        super().__init__()
        torch.manual_seed(recipe.seed)
        self.recipe, self.apart = recipe, apart
        self.first, self.second, self.neck = (nn.Linear(WIDTH, WIDTH).double() for _ in range(3))
        if recipe.tied:
            self.second.weight = self.first.weight
        self.first.bias.requires_grad_(not recipe.frozen)
        tables = {"head": WIDTH, "variance": 1, "token": WIDTH}
        values = {k: torch.randn(recipe.tasks, n, dtype=torch.float64) for k, n in tables.items()}
        split = (
            list(tables)
            if apart
            else []
            if recipe.heads in ("one layer", "convolution")
            else ["head"]
        )
        self.own = nn.ParameterDict({k: v for k, v in values.items() if k not in split})
        self.rows = nn.ModuleDict({k: nn.ParameterList([*values[k].clone()]) for k in split})

    def row(self, table, task):
        return (self.own if table in self.own else self.rows)[table][task]

    def trunk(self, x):
        def layers(x):
            return self.second(self.first(x).tanh()).tanh()

        use = self.recipe.checkpointed and not self.apart
        return checkpoint(layers, x, use_reentrant=False) if use else layers(x)

    def forward(self, x):
        recipe, tasks = self.recipe, range(self.recipe.tasks)
        if recipe.tokens:
            features = [self.trunk(x + self.row("token", task)) for task in tasks]
        else:
            features = [self.trunk(x)] * len(tasks)
        inputs = [self.neck(z) if task < recipe.neck else z for task, z in enumerate(features)]
        if "head" in self.rows:
            outputs = [z @ self.row("head", task) for task, z in enumerate(inputs)]
            if not self.apart and recipe.heads == "cat":
                outputs = torch.cat(outputs).chunk(len(tasks))
            if not self.apart and recipe.heads == "stack":
                outputs = torch.stack(outputs, 1).T
        elif recipe.heads == "one layer":
            outputs = [(z @ self.own["head"].T)[:, task] for task, z in enumerate(inputs)]
        else:
            kernel = self.own["head"][:, :, None]
            outputs = [torch.conv1d(z.T, kernel)[task] for task, z in enumerate(inputs)]
        losses = [3.0**t * (y - x[:, t]).square().mean() for t, y in enumerate(outputs)]
        if recipe.variances:
            s = [self.row("variance", task)[0] for task in tasks]
            losses = [loss / s[task].exp() + s[task] for task, loss in enumerate(losses)]
        return losses, features

    def gradients(self, of=lambda param: param.grad):
        """By name, as if each table were one tensor. No gradient counts as zero."""

        def found(param):
            return torch.zeros_like(param) if of(param) is None else of(param)

        named = {
            n: found(p)
            for n, p in self.named_parameters()
            if n.split(".")[0] not in ("own", "rows")
        }
        named |= {name: found(table) for name, table in self.own.items()}
        return named | {n: torch.stack(list(map(found, rows))) for n, rows in self.rows.items()}


def reference(model, x, at_features):
    """Weights from what several tasks reach; then from any such layer that they leave unmoved."""
    losses, features = model(x)
    params = [param for param in model.parameters() if param.requires_grad]
    columns = dict(zip(params, zip(*per_task(losses, params))))
    result = {
        p: sum(g for g in c if g is not None)
        for p, c in columns.items()
        if any(g is not None for g in c)
    }
    shared = [p for p, column in columns.items() if sum(g is not None for g in column) > 1]
    compared = features[:1] if at_features else shared
    while shared:
        rows = torch.stack([flatten(row, compared) for row in per_task(losses, compared)])
        weights, active = torch.zeros(len(rows), dtype=rows.dtype), rows.any(1)
        weights[active] = default_weights(rows[active])
        result |= {
            p: sum(w * g for w, g in zip(weights, columns[p]) if g is not None) for p in shared
        }
        compared = shared = [param for param in shared if not result[param].any()]
    return model.gradients(result.get)


MODES = {
    "exact": {},
    "batched": {"batched": True},
    "sketch": {"sketch": 2**20},
    "features": {},
    "held": {"every": 2},
    "joint": {"micro_batches": "joint"},
}


def run(model, optimizer, x, mode):
    optimizer.zero_grad()
    parts = x.chunk(2) if mode == "joint" else [x]
    for part in parts:
        losses, features = model(part)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The tasks cannot be compared")
            total = optimizer.combine(losses, features=features if mode == "features" else None)
            (total / len(parts)).backward()
    optimizer.step()


@pytest.mark.parametrize("mode", MODES)
@settings(max_examples=25)
@given(recipes)
def test_gradients(mode, recipe):
    model = Model(recipe, apart=False)
    x = torch.randn(8, WIDTH, dtype=torch.float64)
    expected = reference(Model(recipe, apart=True), x, mode == "features" and not recipe.tokens)
    optimizer = MGDAOptimizer(torch.optim.SGD(model.parameters(), 0.0), **MODES[mode])
    for _ in range(2):
        run(model, optimizer, x, mode)
        for name, gradient in model.gradients().items():
            close(gradient, expected[name], 1e-6)
    assert optimizer.report.age == (mode == "held")


@settings(max_examples=15)
@given(recipes)
def test_auto_trains_alike_whether_per_task_parameters_are_one_tensor_or_many(recipe):
    trained = []
    for apart in (False, True):
        model = Model(recipe, apart)
        optimizer = MGDAOptimizer.auto(torch.optim.SGD(model.parameters(), 0.002), every=3)
        for x in torch.randn(5, 8, WIDTH, dtype=torch.float64):
            run(model, optimizer, x, "exact")
        trained.append(model.gradients(lambda param: param.detach()))
    torch.testing.assert_close(*trained)
