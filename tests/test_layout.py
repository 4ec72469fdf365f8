"""What docs/architecture.md says of the package."""

import re
import subprocess
import sys
from collections import Counter

from tests.support import ROOT


def test_the_lines_of_the_papers_algorithm_are_where_the_docs_say():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(r"\| `([\w/]+\.py)` \| `(.+)` \|$", text, re.MULTILINE)
    assert len(rows) == 10
    for file, line in rows:
        assert line in (ROOT / "torchcfr" / file).read_text("utf-8"), file


def test_no_two_classes_have_one_name():
    sources = (path.read_text("utf-8") for path in (ROOT / "torchcfr").rglob("*.py"))
    names = Counter(name for text in sources for name in re.findall(r"(?m)^class (\w+)", text))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []


def test_importing_the_package_loads_nothing_heavy():
    heavy = "{'hydra', 'numba', 'pyspiel', 'scipy', 'matplotlib', 'pandas'}"
    code = f"import sys, torchcfr; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "[]\n"
