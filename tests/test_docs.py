"""Every Python block of the README and the manual runs. The blocks of one page share their names.

So does every block of the released manual, which `released/manual.json` holds.
"""

import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]
RELEASED = json.loads((ROOT / "tests" / "released" / "manual.json").read_text("utf-8"))


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    text, names = page.read_text("utf-8"), {"__name__": "example"}
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback point at the page's own line.
        exec(compile("\n" * text.count("\n", 0, block.start(1)) + block[1], str(page), "exec"), names)


def outdated(name):
    """A released page's blocks, up to the last that today's page no longer has."""
    today = BLOCK.findall((ROOT / name).read_text("utf-8")) if (ROOT / name).exists() else []
    return RELEASED[name][: max((i + 1 for i, block in enumerate(RELEASED[name]) if block not in today), default=0)]


@pytest.mark.parametrize("name", [name for name in RELEASED if outdated(name)])
def test_the_code_that_a_released_page_has_lost_runs(name):
    names = {"__name__": "example"}
    for i, block in enumerate(outdated(name)):
        exec(compile(block, f"block {i} of the released {name}", "exec"), names)
