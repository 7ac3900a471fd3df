"""Runs the manual's examples from the files themselves, and checks its links and signatures."""

import inspect
import os
import re
import socket
import subprocess
import sys

import pytest

import torch_mgda
from tests.reference import ROOT
from torch_mgda import lightning, pareto

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TORCHRUN = "# torchrun"


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", filter(blocks, PAGES), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        if not block.startswith(TORCHRUN):
            exec(compile(block, str(page), "exec"), namespace)


def test_the_examples_for_several_ranks(tmp_path):
    set_up, *rest = blocks(ROOT / "docs/stacks.md")
    (recipe,) = (block for block in rest if block.startswith(TORCHRUN))
    (tmp_path / "recipe.py").write_text(set_up + recipe)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", tmp_path / "recipe.py"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub("```.*?```", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("module", [torch_mgda, lightning, pareto], ids=lambda m: m.__name__)
def test_the_reference_has_every_public_signature(module):
    text = " ".join((ROOT / "docs/api.md").read_text().replace('"', "'").split())
    for name in module.__all__:
        item = getattr(module, name)
        if hasattr(item, "__dataclass_fields__"):
            assert all(field in text for field in item.__dataclass_fields__ if field[0] != "_")
        else:
            bare = [
                p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values()
            ]
            assert f"{name}{inspect.Signature(bare)}" in text
