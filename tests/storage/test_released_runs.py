"""The runs of releases 0.2 to 0.4 keep their numbers, and what they stored resumes."""

import functools
import io

import pytest
import torch

from tests import released_runs as runs
from tests.reference import ROOT, check_same_state

pytestmark = pytest.mark.filterwarnings("error:.*rule")

RELEASES = pytest.mark.parametrize("release", ["e91487c", "e94239d", "29acf97"])
STARTS = pytest.mark.parametrize(
    ("release", "resumed"), [("e91487c", False), *((release, True) for release in RELEASES.args[1])]
)
same = functools.partial(torch.testing.assert_close, rtol=1e-6, atol=1e-9)


@functools.cache
def load(release, name):
    return torch.load(ROOT / "tests/data" / release / name, weights_only=False)


@pytest.mark.parametrize("name", runs.RUNS)
def test_a_whole_run(name):
    model, optimizer = runs.start(name)
    found = runs.outcome(model, runs.train(model, optimizer, runs.DATA))
    for release in RELEASES.args[1]:
        same(found, load(release, "expected.pt")[name])


@pytest.mark.parametrize("name", runs.RUNS)
@RELEASES
def test_resuming(release, name):
    stored, expected = load(release, "stored.pt")[name], load(release, "expected.pt")
    model, optimizer, history = torch.load(io.BytesIO(stored["pickle"]), weights_only=False)
    assert str(optimizer.report) == expected[f"{name}, report"]
    assert history.steps == list(range(0, runs.STORED_AT, 32))

    resumed = [(model, optimizer)]
    for is_whole in (True, False):  # torch.distributed.checkpoint keeps only the parameter groups
        twin = runs.start(name)
        weights, state = torch.load(io.BytesIO(stored["state dicts"]), weights_only=True)
        if not is_whole:
            del state["mgda"]
        twin[0].load_state_dict(weights)
        twin[1].load_state_dict(state)
        if is_whole or "defaults" not in name:
            check_same_state(resumed[0], twin)
        else:  # the plain constructor needs no state, and keeps none in the groups
            resumed.append(twin)

    for model, optimizer in resumed:
        found = runs.outcome(model, runs.train(model, optimizer, runs.DATA[runs.STORED_AT :]))
        same(found["ages"], expected[name]["ages"][runs.STORED_AT :])
        same(found["parameters"], expected[name]["parameters"])


@pytest.mark.parametrize("inner", runs.INNER)
@STARTS
def test_lightning(inner, release, resumed):
    checkpoint = ROOT / f"tests/data/{release}/lightning_{inner}.ckpt"
    trainer = runs.fit(inner, 2, checkpoint if resumed else None)
    same(trainer.lightning_module.state_dict(), load(release, "expected.pt")[f"Lightning {inner}"])


@pytest.mark.parametrize("inner", runs.INNER)
@STARTS
def test_the_trainer(inner, release, resumed, tmp_path):
    for name, content in load(release, "stored.pt")[f"Trainer {inner}"].items():
        (tmp_path / name).write_bytes(content)
    trainer = runs.train_with_trainer(inner, tmp_path / "run", str(tmp_path) if resumed else None)
    same(trainer.model.state_dict(), load(release, "expected.pt")[f"Trainer {inner}"])
