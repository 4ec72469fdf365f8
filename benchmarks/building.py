"""Building Battleship 3, and loading it from the cache, beside a bare walk of its tree."""

import os
import tempfile
from typing import Any

from timing import interleaved, table

import torchcfr
from torchcfr.games.openspiel.opening import open_game


def walk(state: Any) -> None:
    if not state.is_terminal():
        for action in state.legal_actions():
            walk(state.child(action))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def build() -> None:
            os.environ["TORCHCFR_CACHE"] = tempfile.mkdtemp(dir=folder)
            torchcfr.load_game("battleship3")

        jobs = {
            "Bare walk": lambda: walk(open_game("battleship3").new_initial_state()),
            "Build and write the cache": build,
            "Load from the cache": lambda: torchcfr.load_game("battleship3"),
        }
        seconds = interleaved(jobs)
    table(
        ["Battleship 3", "Seconds", "× bare walk"],
        [[name, taken, taken / seconds["Bare walk"]] for name, taken in seconds.items()],
    )


if __name__ == "__main__":
    main()
