"""The disk cache of OpenSpiel games. Any entry may be deleted, and a damaged one is rebuilt."""

import hashlib
import logging
from importlib.metadata import version
from pathlib import Path

import numpy as np

from torchcfr._util.files import atomic_write, cache_folder
from torchcfr.core.game import Game
from torchcfr.games.trees.stored import game_from_arrays, game_to_arrays

log = logging.getLogger("torchcfr")

# The code that decides what an entry holds.
SOURCES = (
    "../../core/tree.py",
    "../../core/treeplex.py",
    "../trees/stored.py",
    "../trees/sequence_form.py",
    "opening.py",
    "walk.py",
)


def read(spec: str, name: str) -> Game | None:
    """The cached game of an OpenSpiel string, or None."""
    path = _path(spec)
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return game_from_arrays(arrays, name, str(arrays["openspiel"]))
    except Exception:  # zipfile and numpy have many ways to report a damaged file
        log.warning(f"The cached copy of {name} is damaged; building it again.")
        return None


def write(spec: str, game: Game) -> None:
    """Keep the game, unless part of it is Python, which may change without a change of version."""
    from torchcfr.games.openspiel.opening import is_native

    if not is_native(spec):
        return
    try:
        with atomic_write(_path(spec)) as file:
            np.savez(
                file, allow_pickle=False, openspiel=str(game.openspiel), **game_to_arrays(game)
            )
    except OSError as error:
        log.warning(
            f"Cannot cache {game.name} ({error.strerror}). Set TORCHCFR_CACHE to a writable folder."
        )


def _path(spec: str) -> Path:
    key = hashlib.sha256(f"{spec}\n{version('open_spiel')}".encode())
    for source in SOURCES:
        key.update((Path(__file__).parent / source).read_bytes())
    return cache_folder("games") / f"{key.hexdigest()[:32]}.npz"
