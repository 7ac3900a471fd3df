"""Fixtures for tests/ and for the docstrings' examples."""

import gc
import os
import sys

import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

from torch_mgda import backend
from torch_mgda.kernels import backends, native

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    phases=[Phase.explicit, Phase.generate],  # shrinking a failed training run takes minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # TRL would report each trainer that is built
os.environ["DDE_BACKEND"] = "pytorch"
# The tests run in parallel, and so do the ranks that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
torch.backends.cudnn.allow_tf32 = False


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The imports make millions of objects, which each full garbage collection would scan."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "device" in getattr(item, "fixturenames", ()):
            item.add_marker("device")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _fresh_accelerate():
    yield
    if state := sys.modules.get("accelerate.state"):
        state.AcceleratorState._reset_state(reset_partial_state=True)
        state.GradientState._reset_state()


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Runs the test on each device of this machine, as the default device."""
    if request.param == "cpu":
        yield torch.device("cpu")
    else:
        with torch.device(request.param) as default:
            yield default


def _serve_by(name, device, monkeypatch):
    monkeypatch.setenv(backends.SETTING, name)
    backends.choose.cache_clear()
    try:
        if device.type == "cpu" and backend() != name and name != "avx512":
            pytest.skip(f"this machine has no {name}")
        yield name
    finally:
        monkeypatch.undo()
        backends.choose.cache_clear()


@pytest.fixture(params=[*native.INSTRUCTION_SETS, "torch"])
def each_backend(request, device, monkeypatch):
    yield from _serve_by(request.param, device, monkeypatch)


@pytest.fixture(params=["avx512", "torch"], ids=["native", "plain"])
def native_and_plain(request, device, monkeypatch):
    yield from _serve_by(request.param, device, monkeypatch)
