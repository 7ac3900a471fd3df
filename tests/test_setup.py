"""How setup.py finds the CUDA toolkit, on stand-ins for nvcc."""

import runpy

import pytest
import setuptools
import torch

from tests.reference import ROOT


@pytest.mark.parametrize(
    ("top", "major", "built"),
    [("#$ TOP=/opt/cuda/bin/..", 12, True), ("#$ _HERE_=/usr/bin", 12, True), ("", 11, False)],
    ids=["NVIDIA's", "Debian's", "another version"],
)
def test_the_cuda_library_is_built_with_any_matching_nvcc(top, major, built, tmp_path, monkeypatch):
    (nvcc := tmp_path / "nvcc").write_text(
        f"#!/bin/sh\necho '{top}' >&2\necho 'gcc -D__CUDACC_VER_MAJOR__={major} -E' >&2\n"
    )
    nvcc.chmod(0o755)
    found = {}
    monkeypatch.setenv("PATH", str(tmp_path))
    for name in ("CUDA_HOME", "TORCH_MGDA_CUDA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(torch.version, "cuda", "12.8")
    monkeypatch.setattr(setuptools, "setup", lambda **options: found.update(options))
    runpy.run_path(str(ROOT / "setup.py"))
    assert [e.name.rpartition(".")[2] for e in found["ext_modules"]] == ["_cpu"] + ["_cuda"] * built
