"""The docs' examples run, and the reference has every public name."""

import importlib
import re
import sys
from types import ModuleType

import pytest
from matplotlib import pyplot

from tests.support import ROOT
from torchcfr.core.stored import KINDS

DOCS = ROOT / "docs"
PYTHON = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
# The examples of the other pages take minutes, or need files of their own.
QUICK = (
    "simulators getting-started results games general-sum batches algorithms gradients"
    " distributed locks extending"
)


def run_page(name, folder, monkeypatch):
    """Its blocks share one namespace. A traceback has the page's line numbers."""
    text = (path := DOCS / f"{name}.md").read_text("utf-8")
    monkeypatch.chdir(folder)
    monkeypatch.setitem(sys.modules, "page", module := ModuleType("page"))
    blocks = list(PYTHON.finditer(text))
    assert blocks
    for block in blocks:
        code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(code, path, "exec"), vars(module))
    pyplot.close("all")


@pytest.mark.slow
def test_the_tutorial(tmp_path, monkeypatch):
    run_page("tutorial", tmp_path, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK.split())
def test_a_pages_examples_run(name, tmp_path, monkeypatch):
    run_page(name, tmp_path, monkeypatch)


def test_the_format_has_every_kind_of_game():
    text = (DOCS / "format.md").read_text("utf-8")
    ours = [name for name, kind in KINDS.items() if kind.__module__.startswith("torchcfr.")]
    assert len(ours) >= 7 and not [name for name in ours if f'`"{name}"`' not in text]


@pytest.mark.parametrize("package", ["", ".minimizers", ".deep", ".games.holdem", ".search.holdem"])
def test_the_reference_has_every_public_name(package):
    text = "".join(page.read_text("utf-8") for page in (DOCS / "api").glob("*.md"))
    listed = set(re.findall(rf"^::: torchcfr{package}\.(?:.*\.)?(\w+)$", text, re.MULTILINE))
    public = vars(module := importlib.import_module(f"torchcfr{package}"))
    assert {name for name in module.__all__ if not isinstance(public[name], ModuleType)} <= listed
