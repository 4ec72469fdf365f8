"""The OpenSpiel string and the name of what a user calls a game. This needs no pyspiel."""

import os
import re
from pathlib import Path
from typing import Any

from torchcfr.games.openspiel.acpc import acpc_spec
from torchcfr.games.presets import SPECS

LONGEST_NAME = 400


def is_acpc(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and str(source).lower().endswith(".game")


def spec_of(source: Any) -> str | None:
    """The string of a preset, a string or a .game file. None for an object."""
    if is_acpc(source):
        return acpc_spec(Path(os.path.expanduser(source)))
    return SPECS.get(source, source) if isinstance(source, str) else None


def is_zero_sum(game: Any) -> bool:
    """Whether a `pyspiel.Game` says that it has two players, whose payoffs have a constant sum."""
    return game.num_players() == 2 and game.get_type().utility.name in ("ZERO_SUM", "CONSTANT_SUM")


def short_name(source: Any) -> str:
    """For titles and messages: a parameter may hold thousands of numbers."""
    if is_acpc(source):
        return Path(source).stem
    if len(name := str(source)) > LONGEST_NAME:
        name = re.sub(r"([^,()=]{20})[^,()=]{20,}", r"\1...", name)
    return name if len(name) <= LONGEST_NAME else f"{name[:LONGEST_NAME]}..."
