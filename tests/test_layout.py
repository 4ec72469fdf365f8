"""What docs/architecture.md says of the package."""

import re
import subprocess
import sys

from tests.support import ROOT


def test_the_lines_of_the_papers_algorithm_are_where_the_docs_say():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(r"\| `([\w/]+\.py)` \| `(.+)` \|$", text, re.MULTILINE)
    assert len(rows) == 10
    for file, line in rows:
        assert line in (ROOT / "torchcfr" / file).read_text("utf-8"), file


def test_importing_the_package_loads_nothing_heavy():
    heavy = "{'hydra', 'numba', 'pyspiel', 'scipy', 'matplotlib', 'pandas'}"
    code = f"import sys, torchcfr; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "[]\n"
