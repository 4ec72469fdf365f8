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
        ["Command", "Seconds", "Times `import torch`", "Target"],
        [
            ['`python -c "import torch"`', floor, 1.0, None],
            ["Leduc, warm caches", warm["command"], warm["command"] / floor, "at most 3 times"],
            ["Leduc, first run", cold, cold / floor, "under 60 s"],
        ],
    )


if __name__ == "__main__":
    main()
