"""What release 0.3 stored under `balanced`, the goals and a user's rule opens, and carries on."""

import functools
import io

import pytest
import torch

from tests import released_rules as released
from tests.reference import ROOT
from tests.released_runs import DATA, STORED_AT, outcome, train

pytestmark = pytest.mark.filterwarnings("error:.*(rule|checkpoint)")
same = functools.partial(torch.testing.assert_close, rtol=1e-6, atol=1e-9)
STORED = torch.load(ROOT / "tests/data/e94239d/rules.pt", weights_only=False)
CASES = [
    (name, form) for name in STORED for form in ("state dicts", "pickle") if form in STORED[name]
]


def opened(name, key):
    return torch.load(io.BytesIO(STORED[name][key]), weights_only=key == "state dicts")


@pytest.mark.parametrize("name", [n for n in STORED if n.split(": ")[1] in released.EXACT])
def test_a_whole_run_keeps_its_numbers(name):
    model, optimizer = released.start(name)
    found = outcome(model, train(model, optimizer, DATA))
    same(found["parameters"], STORED[name]["outcome"]["parameters"])


@pytest.mark.parametrize(("name", "form"), CASES)
def test_resuming(name, form):
    stored = STORED[name]
    if form == "pickle":
        model, optimizer = opened(name, form)
    else:
        model, optimizer = released.start(name)
        for owner, state in zip((model, optimizer), opened(name, form)):
            owner.load_state_dict(state)
    before, summary = opened(name, "summary"), optimizer.summary()
    assert (summary.steps, summary.measured) == (before.steps, before.measured)
    assert summary.norms == pytest.approx(before.norms)
    assert str(before).endswith(before.advice)

    reports = train(model, optimizer, DATA[STORED_AT:])
    if name.split(": ")[1] in released.EXACT:
        same(outcome(model, reports)["parameters"], stored["outcome"]["parameters"])
    else:
        assert reports[0].age > 0 or "auto" in name
        moved = reports[0].weights / stored["weights"]
        assert moved.max() < 2 and moved.min() > 1 / 2  # noqa: PT018
        assert (reports[-1].losses < 3 * stored["losses"]).all()
