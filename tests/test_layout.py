"""What docs/architecture.md says of the package."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter

from tests.support import ROOT


def test_the_lines_of_a_solve_and_of_the_papers_algorithm_are_where_the_docs_say():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(r"\| `([\w/]+\.py)` \| `(.+)` \|$", text, re.MULTILINE)
    assert len(rows) == 19
    for file, line in rows:
        assert line in (ROOT / "torchcfr" / file).read_text("utf-8"), file


FIRST_USE = """
import gc, sys, torchcfr
assert gc.isenabled() and gc.get_freeze_count() < 1000
heavy = {"hydra", "matplotlib", "numba", "pandas", "pyspiel", "scipy", "tensorboard"}
heavy |= {"bs4", "zlib_ng"}  # which only files need
print(sorted(heavy & set(sys.modules)))
torchcfr.solve("nfg2", iterations=2, grad="unroll")
print("numba" in sys.modules)
"""


def test_the_package_loads_nothing_heavy_and_a_solve_that_cannot_be_fused_no_numba():
    printed = subprocess.check_output([sys.executable, "-c", FIRST_USE], cwd=ROOT, text=True)
    assert printed.split() == ["[]", "False"]


def imports_at_run_time(node):
    """The dotted names that a module imports, in functions too, but not those for annotations."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports_at_run_time(child)


def test_no_imports_form_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "torchcfr").rglob("*.py")
    }
    graph = TopologicalSorter()
    for module, path in paths.items():
        for name in imports_at_run_time(ast.parse(path.read_text("utf-8"))):
            graph.add(module, name if name in paths else name.rpartition(".")[0])
    assert set(graph.static_order()) >= {"torchcfr.core.game"}  # a CycleError names the circle
