"""The runs of release 0.2 keep their numbers, and all that they stored resumes to the same end."""

import functools
import io

import pytest
import torch

from tests import released_runs as runs
from tests.reference import ROOT

pytestmark = pytest.mark.filterwarnings("error:.*rule")

FOLDER = ROOT / "tests/data/e91487c"
same = functools.partial(torch.testing.assert_close, rtol=1e-6, atol=1e-9)


@functools.cache
def load(name):
    return torch.load(FOLDER / name, weights_only=False)


@pytest.mark.parametrize("name", runs.RUNS)
def test_a_whole_run(name):
    model, optimizer = runs.start(name)
    same(runs.outcome(model, runs.train(model, optimizer, runs.DATA)), load("expected.pt")[name])


@pytest.mark.parametrize("name", runs.RUNS)
@pytest.mark.parametrize("form", ["pickle", "state dicts", "parameter groups"])
def test_resuming(name, form):
    stored, expected = load("stored.pt")[name], load("expected.pt")
    if form == "pickle":
        model, optimizer, history = torch.load(io.BytesIO(stored[form]), weights_only=False)
        assert str(optimizer.report) == expected[f"{name}, report"]
        assert history.steps == list(range(0, runs.STORED_AT, 32))
    else:
        model, optimizer = runs.start(name)
        weights, state = torch.load(io.BytesIO(stored["state dicts"]), weights_only=True)
        if form == "parameter groups":  # all that torch.distributed.checkpoint keeps
            del state["mgda"]
        model.load_state_dict(weights)
        optimizer.load_state_dict(state)
    found = runs.outcome(model, runs.train(model, optimizer, runs.DATA[runs.STORED_AT :]))
    same(found["ages"], expected[name]["ages"][runs.STORED_AT :])
    same(found["parameters"], expected[name]["parameters"])


@pytest.mark.parametrize("inner", runs.INNER)
@pytest.mark.parametrize("resumed", [False, True])
def test_lightning(inner, resumed):
    trainer = runs.fit(inner, 2, FOLDER / f"lightning_{inner}.ckpt" if resumed else None)
    same(trainer.lightning_module.state_dict(), load("expected.pt")[f"Lightning {inner}"])


@pytest.mark.parametrize("inner", runs.INNER)
@pytest.mark.parametrize("resumed", [False, True])
def test_the_trainer(inner, resumed, tmp_path):
    for name, content in load("stored.pt")[f"Trainer {inner}"].items():
        (tmp_path / name).write_bytes(content)
    trainer = runs.train_with_trainer(inner, tmp_path / "run", str(tmp_path) if resumed else None)
    same(trainer.model.state_dict(), load("expected.pt")[f"Trainer {inner}"])
