"""Whole programs on full and on empty caches, beside `python -c "import torch"`.

The Leduc command includes its plot and its report.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from timing import interleaved, table

TRAIN = Path(__file__).resolve().parent.parent / "train.py"
SOLVE = "from torchcfr import holdem, solve; solve({}, iterations=100)"
RIVER = "holdem('Ks7h2d9c3s', 10, 30, '22+,A2s+,KTo+', '55+,A7+,KT+,QTs+')"
PROGRAMS = {
    "`import torch`": ["-c", "import torch"],
    "The Leduc command": [str(TRAIN), "game=leduc", "algo=pdcfr+"],
    "`solve` on Leduc": ["-c", SOLVE.format("'leduc'")],
    "`solve` on a river": ["-c", SOLVE.format(RIVER)],
}


def python(arguments: list[str], folder: str, first: bool) -> None:
    """A `first` run has no cached games, kernels or Matplotlib fonts, as on a new machine."""
    cache = tempfile.mkdtemp(dir=folder) if first else folder
    variables = os.environ | {"TORCHCFR_CACHE": f"{cache}/cache", "MPLCONFIGDIR": f"{cache}/fonts"}
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=variables, capture_output=True, check=True)


def row(name: str, folder: str) -> list[object]:
    run = partial(python, PROGRAMS[name], folder)
    run(first=False)
    times = interleaved({"later": partial(run, False), "first": partial(run, True)}, rounds=3)
    return [name, times["later"], times["first"], times["first"] / times["later"]]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        header = ["Program", "Later run, s", "First run, s", "First over later"]
        table(header, (row(name, folder) for name in PROGRAMS))


if __name__ == "__main__":
    main()
