import os
import warnings

import pytest
import torch

from torch_mgda import backend, check, gram
from torch_mgda.kernels import backends, native, self_check

OPERATORS = ("gram", "combine", "sketch", "min_norm", "mgda3")


@pytest.fixture
def undecided():
    backends.choose.cache_clear()
    yield
    backends.choose.cache_clear()


def test_the_native_library_is_there():
    assert native.load("cpu") is None
    assert backend() in native.INSTRUCTION_SETS
    assert backend("meta") == "torch"


def test_the_cuda_library_registers_every_operator():
    if (reason := native.load("cuda")) and not os.environ.get("CI"):
        pytest.skip(reason)
    assert reason is None
    for name in OPERATORS:
        assert torch._C._dispatch_has_kernel_for_dispatch_key(f"torch_mgda::{name}", "CUDA")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="it needs a GPU")
def test_a_gpu_is_served_by_the_cuda_library():
    assert backend(torch.device("cuda")) == "cuda"


@pytest.mark.parametrize("name", OPERATORS)
def test_opcheck(name, device):
    backend(device)
    tensors, rows = list(torch.randn(3, 4, 2)), torch.randn(4, 2, dtype=torch.float64)
    arguments = {
        "gram": (tensors, [0, 1, 1], [2, 1], 2, False),
        "combine": (tensors, [0, 1, 1], [2, 1], [0.5, 2.0]),
        "sketch": (torch.zeros(8), tensors, [0, 1, 2]),
        "min_norm": (rows @ rows.T, False),
        "mgda3": (torch.eye(4, 2, dtype=torch.float64) + 1, True, 0.5, 1e-14),
    }
    torch.library.opcheck(getattr(torch.ops.torch_mgda, name).default, arguments[name])


@pytest.mark.parametrize(
    ("tasks", "counts", "message"),
    [([0, 2], [2], "out of range"), ([0, 1], [3], "bad counts"), ([0, 1], [2], "one shape")],
)
def test_operators_check_their_arguments(tasks, counts, message):
    backend()
    with pytest.raises(RuntimeError, match=message):
        torch.ops.torch_mgda.gram([torch.ones(2), torch.ones(3)], tasks, counts, 2, False)


def test_a_missing_library_gives_one_warning_and_plain_pytorch(undecided, monkeypatch):
    monkeypatch.setattr(native, "load", lambda kind: "it was not built")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [gram([[3.0, 4.0]]).item(), backend(), backend()] == [25, "torch", "torch"]
    assert ["not built" in str(warning.message) for warning in caught] == [True]


def test_a_gpu_without_the_library_is_told_the_command(undecided, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(native, "load", lambda kind: "it was not built")
    with pytest.warns(RuntimeWarning, match=r"nvcc of CUDA.*pip install --no-build-isolation"):
        assert backend("cuda:0") == "torch"


def test_the_check_command(monkeypatch, capsys):
    monkeypatch.setattr(check, "CPU_BYTES", 2**16)
    assert check.main() == 0
    assert f"cpu: back end {backend()}\n  self-check: passed" in capsys.readouterr().out
    monkeypatch.setattr(native, "weighted_sums", lambda columns, _: [c[5] for c in columns])
    assert check.main() == 1
    assert "self-check: its self-check got a wrong" in capsys.readouterr().out


def test_an_unknown_backend_is_an_error(undecided, monkeypatch):
    monkeypatch.setenv(backends.SETTING, "sse")
    with pytest.raises(ValueError, match=backends.SETTING):
        backend()


def test_the_self_check_passes_and_leaves_the_random_state(device):
    backend(device)
    state = torch.get_rng_state()
    assert self_check.find_fault(device) is None
    assert torch.equal(state, torch.get_rng_state())


def test_the_self_check_notices_a_wrong_result(monkeypatch):
    backend()
    right = native.gram
    monkeypatch.setattr(native, "gram", lambda *arguments: 1.001 * right(*arguments))
    assert "wrong gram" in self_check.find_fault(torch.device("cpu"))


def test_a_device_whose_launches_fail_gets_plain_pytorch(undecided, monkeypatch):
    def results(operators, device, run=self_check._results):
        if operators is native:
            raise RuntimeError("no kernel image")
        return run(operators, device)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(native, "load", lambda kind: None)
    monkeypatch.setattr(self_check, "_results", results)
    with pytest.warns(RuntimeWarning, match="no kernel image"):
        assert backend("cuda:0") == "torch"
