"""The whole Leduc command, plot and report included, beside `python -c "import torch"`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import interleaved, seconds, table

TRAIN = Path(__file__).resolve().parent.parent / "train.py"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        # Empty caches of games, kernels and Matplotlib's fonts, as on a new machine.
        caches = {"TORCHCFR_CACHE": f"{folder}/cache", "MPLCONFIGDIR": f"{folder}/fonts"}

        def python(*arguments: str) -> None:
            subprocess.run(
                [sys.executable, *arguments],
                cwd=folder,
                env=os.environ | caches,
                capture_output=True,
                check=True,
            )

        jobs = {
            "torch": lambda: python("-c", "import torch"),
            "command": lambda: python(str(TRAIN), "game=leduc", "algo=pdcfr+"),
        }
        jobs["torch"]()
        cold = seconds(jobs["command"])
        warm = interleaved(jobs, rounds=5)
    floor = warm["torch"]
    table(
        ["Command", "Seconds", "Times `import torch`"],
        [
            ['`python -c "import torch"`', floor, 1.0],
            ["Leduc, warm caches", warm["command"], warm["command"] / floor],
            ["Leduc, first run", cold, cold / floor],
        ],
    )


if __name__ == "__main__":
    main()
