"""Runs with `balanced`, goals and a user's rule, and what they store half-way.

At a release, `python -m tests.released_rules tests/data/<commit>` writes the file.
"""

import sys
from pathlib import Path

import torch

from tests.reference import own_rule
from tests.released_runs import DATA, INNER, STORED_AT, Model, outcome, saved, train
from torch_mgda import MGDAOptimizer

balanced, auto = MGDAOptimizer.balanced, MGDAOptimizer.auto
# These must give the same numbers in every later release.
EXACT = {
    "within=1": lambda inner: balanced(inner, within=1),
    "auto": auto,
    "auto, switched off": lambda inner: auto(inner, priority={"c": 0}),
    "defaults": MGDAOptimizer,
    "own rule": lambda inner: MGDAOptimizer(inner, rule=own_rule()),
    "own rule, goals": lambda inner: MGDAOptimizer(
        inner, rule=own_rule(), fixed=["c"], priority={"a": 2}
    ),
}
# These must carry on from where they were.
CORRECTED = {
    "balanced": balanced,
    "within=9": lambda inner: balanced(inner, within=9),
    "balanced, priority": lambda inner: balanced(inner, priority={"a": 3}),
    "balanced, limit": lambda inner: balanced(inner, limits={"c": 0.05}),
    "balanced, fixed": lambda inner: balanced(inner, fixed=["c"]),
    "balanced, primary": lambda inner: balanced(inner, primary="a"),
    "auto, limit": lambda inner: auto(inner, limits={"c": 0.05}),
    "own rule, limit": lambda inner: MGDAOptimizer(inner, rule=own_rule(), limits={"c": 0.05}),
    "physics_informed": MGDAOptimizer.physics_informed,
    "physics_informed, fixed": lambda inner: MGDAOptimizer.physics_informed(inner, fixed=["c"]),
    "validation": lambda inner: balanced(inner, primary="a", validation="held out"),
}
RUNS = [f"{inner}: {wrapper}" for inner in INNER for wrapper in EXACT | CORRECTED]


class Unbalanced(Model):
    """Its loss "b" is a thousand times too large."""

    def forward(self, x):
        losses = super().forward(x)["losses"]
        return {"losses": losses | {"b": 100 * losses["b"], "c": 1.25 * losses["c"]}}


class Validated(Model):
    def forward(self, x):
        held_out = super().forward(DATA[0])["losses"]["a"]
        return {"losses": super().forward(x)["losses"] | {"held out": held_out}}


def start(name):
    inner, wrapper = name.split(": ")
    kinds = dict.fromkeys([*EXACT, "own rule, limit"], Model) | {"validation": Validated}
    model = kinds.get(wrapper, Unbalanced)()
    return model, (EXACT | CORRECTED)[wrapper](INNER[inner](model.parameters()))


def parabola():
    """u'' = 2 under DeepXDE, with the adapter."""
    import deepxde as dde

    from torch_mgda.deepxde import wrap

    dde.config.set_random_seed(0)
    line = dde.geometry.Interval(0, 1)
    ends = dde.icbc.DirichletBC(line, lambda x: x, lambda _, on_it: on_it)
    data = dde.data.PDE(line, lambda x, u: dde.grad.hessian(u, x) - 2, ends, 16, 2)
    model = dde.Model(data, dde.nn.FNN([1, 8, 1], "tanh", "Glorot uniform"))
    model.compile("adam", lr=0.003)
    return model, wrap(model)


def store_deepxde(folder):
    model, optimizer = parabola()
    model.train(iterations=100)
    model.save(str(folder / "deepxde"))
    expected = {"weights": optimizer.weights, "summary": optimizer.summary()}
    torch.save(expected, folder / "deepxde_expected.pt")


def store(folder):
    store_deepxde(folder)
    stored = {}
    for name in RUNS:
        model, optimizer = start(name)
        reports = train(model, optimizer, DATA[:STORED_AT])
        stored[name] = {
            "state dicts": saved((model.state_dict(), optimizer.state_dict())),
            "summary": saved(optimizer.summary()),
            "weights": optimizer.report.weights,
        }
        if "own rule" not in name:  # its class cannot be imported
            stored[name]["pickle"] = saved((model, optimizer))
        reports += train(model, optimizer, DATA[STORED_AT:])
        stored[name] |= {"outcome": outcome(model, reports), "losses": reports[-1].losses}
    torch.save(stored, folder / "rules.pt", pickle_protocol=4)


if __name__ == "__main__":
    from tests import released_rules  # so that pickles name this module, and not __main__

    Path(sys.argv[1]).mkdir(exist_ok=True)
    released_rules.store(Path(sys.argv[1]))
