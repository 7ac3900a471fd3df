"""What releases 0.3 and 0.4 stored under each rule, goal and adapter opens, and carries on."""

import functools
import io
import re

import pytest
import torch

from tests import released_rules as released
from tests.reference import ROOT, check_same_state
from tests.released_runs import DATA, STORED_AT, outcome, train

pytestmark = pytest.mark.filterwarnings("error:.*(rule|checkpoint)")
same = functools.partial(torch.testing.assert_close, rtol=1e-6, atol=1e-9)
STORED = {
    f"{release}: {name}": stored
    for release in ("e94239d", "29acf97")
    for name, stored in torch.load(
        ROOT / "tests/data" / release / "rules.pt", weights_only=False
    ).items()
}


def start(name):
    return released.start(name.partition(": ")[2])


def is_exact(name):
    return name.split(": ")[-1] in released.EXACT


def opened(name, key):
    return torch.load(io.BytesIO(STORED[name][key]), weights_only=key == "state dicts")


@pytest.mark.parametrize("name", [n for n in STORED if is_exact(n) and n.startswith("29acf97")])
def test_a_whole_run_keeps_its_numbers(name):
    model, optimizer = start(name)
    found = outcome(model, train(model, optimizer, DATA))
    same(found["parameters"], STORED[name]["outcome"]["parameters"])


@pytest.mark.parametrize("name", STORED)
def test_resuming(name):
    stored = STORED[name]
    model, optimizer = start(name)
    for owner, state in zip((model, optimizer), opened(name, "state dicts")):
        owner.load_state_dict(state)
    if "pickle" in stored:
        check_same_state((model, optimizer), opened(name, "pickle"))
    before, summary = opened(name, "summary"), optimizer.summary()
    assert (summary.steps, summary.measured) == (before.steps, before.measured)
    assert summary.norms == pytest.approx(before.norms)
    assert str(before).endswith(before.advice)

    reports = train(model, optimizer, DATA[STORED_AT:])
    if is_exact(name):
        same(outcome(model, reports)["parameters"], stored["outcome"]["parameters"])
    else:
        assert reports[0].age > 0 or re.search("auto|own rule|validation", name)
        moved = reports[0].weights[:3] / stored["weights"][:3]
        assert moved.max() < 2 and moved.min() > 1 / 2  # noqa: PT018
        assert (reports[-1].losses[:3] < 3 * stored["losses"][:3]).all()


def test_deepxde_restores_and_goes_on():
    folder = ROOT / "tests/data/29acf97"
    expected = torch.load(folder / "deepxde_expected.pt", weights_only=False)
    model, optimizer = released.parabola()
    model.restore(str(folder / "deepxde-100.pt"))
    assert optimizer.weights == pytest.approx(expected["weights"])
    assert optimizer.summary().weights == pytest.approx(expected["summary"].weights)
    model.train(iterations=1)
    assert optimizer.weights == pytest.approx(expected["weights"], rel=0.2)
