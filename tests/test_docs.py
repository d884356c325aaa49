"""Every Python block of the README and the manual runs, and prints what the page shows below it.

The blocks of one page share their names. Those of the released manuals, in `released`, run too.
"""

import inspect
import re
from enum import Enum
from pathlib import Path

import pytest

import torch_admm as ta
import torch_admm.testing
from tests.released.stored import stored
from torch_admm._core.versions import OLD_TORCH

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
OUTPUT = re.compile(r"\n\n```text\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]
RELEASED = stored("manual.json")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


def can_run(block):
    """Without an extra the rest of the page is skipped. An old PyTorch leaves out just the export."""
    if "from cvxpylayers" in block:
        pytest.importorskip("cvxpylayers")
    return not (OLD_TORCH and "torch.export" in block)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, capsys):
    text, names = page.read_text("utf-8"), {"__name__": "example"}
    for block in BLOCK.finditer(text):
        if not can_run(block[1]):
            continue
        # Blank lines in front make a traceback point at the page's own line.
        exec(compile("\n" * text.count("\n", 0, block.start(1)) + block[1], str(page), "exec"), names)
        printed = capsys.readouterr().out
        if shown := OUTPUT.match(text, block.end()):
            assert NUMBER.sub("#", printed) == NUMBER.sub("#", shown[1])
            assert numbers(printed) == pytest.approx(numbers(shown[1]), rel=0.15, abs=1e-4)


def numbers(text):
    return [float(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize("module", [ta, ta.layers, ta.functions, ta.operators, ta.surrogates, ta.testing])
def test_the_reference_has_every_public_name_and_describes_its_arguments(module):
    reference = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    listed, lacking = re.findall(r"^::: (\S+)", reference, re.MULTILINE), []
    for name, item in ((name, getattr(module, name)) for name in module.__all__):
        if not callable(item):
            continue
        assert module.__name__ in listed or f"{module.__name__}.{name}" in listed
        if not (inspect.isclass(item) and issubclass(item, Enum | Exception)):
            described = re.findall(r"\w+", " ".join(re.findall(r"^ +([\w, *]+):", item.__doc__, re.MULTILINE)))
            lacking += [
                (name, p) for p in inspect.signature(item).parameters if p not in {*described, "args", "kwargs"}
            ]
    assert not lacking


def outdated(key):
    """A released page's blocks, up to the last that today's page no longer has."""
    page = ROOT / key[1]
    today = BLOCK.findall(page.read_text("utf-8")) if page.exists() else []
    return RELEASED[key][: max((i + 1 for i, block in enumerate(RELEASED[key]) if block not in today), default=0)]


@pytest.mark.parametrize("key", [key for key in RELEASED if outdated(key)], ids=", ".join)
def test_the_code_that_a_released_page_has_lost_runs(key):
    names = {"__name__": "example"}
    for i, block in enumerate(outdated(key)):
        if can_run(block):
            exec(compile(block, f"block {i} of the released {key[1]}", "exec"), names)
