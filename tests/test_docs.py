"""Runs the manual's examples from the files themselves, and checks that it is complete."""

import importlib.util
import os
import re
import subprocess
import sys

import griffe
import pytest
from mmengine.hooks import Hook
from transformers import Trainer

import torch_mgda
from tests.reference import ROOT, free_port
from torch_mgda import deepxde, lightning, mmengine, pareto, rules, transformers

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
HOW_TO = ROOT / "docs/how-to"
TORCHRUN = "# torchrun"


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", filter(blocks, PAGES), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    set_up = blocks(HOW_TO / "index.md") if page.parent == HOW_TO else []
    for block in set_up + blocks(page):
        needed = re.match(r"# needs (\w+)", block)  # a library that is too heavy for CI
        if not block.startswith(TORCHRUN) and (not needed or importlib.util.find_spec(needed[1])):
            exec(compile(block, str(page), "exec"), namespace)


def test_the_examples_for_several_ranks(tmp_path):
    (set_up,), (recipe,) = blocks(HOW_TO / "index.md"), blocks(HOW_TO / "several-ranks.md")
    (tmp_path / "recipe.py").write_text(set_up + recipe)
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={free_port()}", tmp_path / "recipe.py"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub("```.*?```", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "module",
    [torch_mgda, deepxde, lightning, mmengine, pareto, rules, transformers],
    ids=lambda m: m.__name__,
)
def test_the_reference_explains_every_argument_and_field(module):
    text = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    package = griffe.load("torch_mgda", search_paths=[ROOT], docstring_parser="google")
    for name in set(module.__all__) - {"rules"}:
        assert f"::: {module.__name__}.{name}\n" in text
        item = package[f"{module.__name__}.{name}".partition(".")[2]]
        assert list(unexplained(item)) == []


def unexplained(item):
    if not item.docstring:
        yield item.path
        return
    own_init = item.is_class and "dataclass" not in item.labels
    sections = [s.value for s in item.docstring.parsed if s.kind.value == "parameters"]
    explained = {"self", "cls", *(p.name.lstrip("*") for section in sections for p in section)}
    if item.is_function or own_init:
        yield from (f"{item.path}({p.name})" for p in item.parameters if p.name not in explained)
    if item.is_class:
        for name, member in item.members.items():
            if name[0] != "_" and not is_protocol(item, name):
                yield from unexplained(member)


def is_protocol(item, name):
    """The hooks and attributes of other libraries' classes are explained by those libraries."""
    optimizer_attributes = ("param_groups", "state", "defaults")
    if item.name in rules.__all__ and item.name != "Rule" and hasattr(rules.Rule, name):
        return True
    if item.name.startswith("ParetoStationarity") or name in optimizer_attributes:
        return True
    if item.name == "MGDAHook":
        return hasattr(Hook, name)
    return item.name in ("MGDATrainer", "MGDAMixin") and (
        hasattr(Trainer, name)
        or name in ("optimizer", "model_accepts_loss_kwargs", "can_return_loss")
    )
