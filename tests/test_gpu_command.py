"""`make gpu` itself. CI rehearses its stages with DEVICE=cpu."""

import pytest
import torch

from benchmarks.gpu import __main__ as gpu


def test_without_a_gpu_it_says_so_and_fails(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="finds no GPU"):
        gpu.main([])


def test_it_goes_on_past_a_failure_and_a_hang(monkeypatch, tmp_path):
    programs = {"a": "raise OSError('broken')", "b": "while True: pass", "c": "print('fine')"}
    stages = [gpu.Stage(n, ["-c", code], 1 if n == "b" else 60) for n, code in programs.items()]
    monkeypatch.setattr(gpu, "stages", lambda device: stages)
    assert gpu.main(["--device", "cpu", "--report", str(tmp_path / "report.md")]) == 1
    report = (tmp_path / "report.md").read_text()
    assert all(x in report for x in ("a: failed", "broken", "b: out of time", "c: passed", "fine"))
