"""What earlier code stored still loads, and continues to the numbers that it reached."""

import pickle
import pickletools

import pytest
import torch

from tests import stored_runs
from tests.reference import ROOT, close
from torch_mgda import MGDAOptimizer

FOLDER = ROOT / "tests/data/35c34ae"


def load(name):
    return torch.load(FOLDER / name, weights_only=False)


def check_equal(state, name):
    torch.testing.assert_close(state, load("expected.pt")[name], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", stored_runs.OPTIONS)
def test_a_pickled_optimizer(name):
    model, optimizer = load(f"optimizer_{name}.pt")
    assert str(optimizer.report) == load("expected.pt")[f"report {name}"]
    check_equal(stored_runs.finish(model, optimizer), name)


def test_a_pickled_report():
    report = load("report.pt")
    assert str(report) == load("expected.pt")["report decrease"]
    close(report.shares.sum(), 1)
    close(report.worst_cosine, report.cosines.min())


def test_a_state_dict():
    model, optimizer = stored_runs.start(**stored_runs.DECREASE)
    for owner, state in zip((model, optimizer), torch.load(FOLDER / "state_dicts.pt")):
        owner.load_state_dict(state)
    check_equal(stored_runs.finish(model, optimizer), "decrease")


@pytest.mark.parametrize("form", ["pickle", "state dict"])
def test_version_2_between_measurements(form):
    runs = torch.load(ROOT / "tests/data/auto_v2.pt", weights_only=False)
    for model, optimizer, state, expected in runs:
        if form == "state dict":
            optimizer = MGDAOptimizer.auto(type(optimizer.optimizer)(model.parameters()), every=3)
            optimizer.load_state_dict(state)
        torch.testing.assert_close(
            stored_runs.finish(model, optimizer), expected, rtol=1e-4, atol=1e-6
        )


def test_a_lightning_checkpoint():
    trainer = stored_runs.fit(5, FOLDER / "lightning.ckpt")
    assert trainer.global_step == 9
    check_equal(trainer.lightning_module.state_dict(), "lightning")


def test_pickled_results():
    box, result, front, competition, descent = load("results.pt")
    close(box.volume(), 4)
    assert result.success
    assert front.fun.shape == (3, 2)
    assert competition.kind == "II"
    close(descent.direction, [1, 0])


@pytest.mark.parametrize("name", stored_runs.OPTIONS)
def test_new_pickles_name_public_classes_only(name):
    stored = load(f"optimizer_{name}.pt")
    str(stored[1].report)
    data = pickle.dumps(stored, protocol=2)
    named = {text for code, text, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    ours = {text for text in named if "torch_mgda" in text}
    assert ours == {"torch_mgda MGDAOptimizer", "torch_mgda Report", "torch_mgda.rules MGDA"}
    check_equal(stored_runs.finish(*pickle.loads(data)), name)
