"""What a worker process runs: it answers each task on its input with a part of the walk.

It ends at any fault. The caller then walks that part itself, and so meets the fault directly.
"""

import os
import pickle
import sys
from collections.abc import Sequence
from typing import Any

import pyspiel

from torchcfr.core.recall import initial_state
from torchcfr.games.openspiel.parts import Part, Pending, explore

Path = tuple[int, ...]  # the actions that lead from the root to a history
Answer = tuple[Part, list[Path]]


def paths_of(root: Any, pending: Sequence[Pending]) -> list[Path]:
    start = len(root.history())
    return [(*state.history()[start:], *path) for state, path in pending]


def serve() -> None:
    tasks, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a game may print
    spec, depth = pickle.load(tasks)
    root = initial_state(pyspiel.load_game(spec))

    def check(_: int, state: Any) -> None:
        if state.move_number() > depth:
            sys.exit(1)

    while True:
        paths, size = pickle.load(tasks)
        part, left = explore([(root, path) for path in paths], size, spec, check)
        pickle.dump((part, paths_of(root, left)), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
