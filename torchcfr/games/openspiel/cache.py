"""The disk cache of OpenSpiel games. Any entry may be deleted, and a damaged one is rebuilt.

The folder may be shared. So only its owner can read an entry, and no one else's is ever read.
"""

import hashlib
import logging
import os
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from torchcfr._util import spiel_walk
from torchcfr._util.archive import read_archive, write_archive
from torchcfr._util.files import HAS_OWNERS, cache_folder, if_own
from torchcfr.core import tree, treeplex
from torchcfr.errors import InputError
from torchcfr.games import trees
from torchcfr.games.limits import history_budget
from torchcfr.games.openspiel.merging import Texts
from torchcfr.games.trees.game import (
    ARRAYS,
    TEXTS,
    TreeGame,
    layout_from_data,
    layout_to_data,
    tree_from_data,
)

log = logging.getLogger("torchcfr")

KIND, VERSION = "torchcfr cached game", 4


def read(spec: str, name: str, max_histories: int | None) -> TreeGame | None:
    """The cached game of an OpenSpiel string; None if there is none within the budget."""
    key = _key(spec)
    for path in cache_folder("games").glob(f"{key}-*.npz"):
        size = path.stem.partition("-")[2]
        if size.isdecimal() and int(size) <= history_budget(max_histories):
            with suppress(OSError), if_own(path) as own:
                return _read(own, key, name)
    return None


def write(spec: str, game: TreeGame) -> None:
    """Keep the game of a string that `is_reproducible`."""
    data: dict[str, Any] = {key: getattr(game.tree, key) for key in ARRAYS}
    data |= {key: Texts.encode(getattr(game.tree, key)) for key in TEXTS} | {
        "key": _key(spec),  # since others may rename the file
        "openspiel": game.openspiel,
        "constant_sum": game.constant_sum,
        "layout": layout_to_data(game),
        "entries": game.entries,
    }
    folder, name = cache_folder("games"), f"{data['key']}-{game.num_histories}.npz"
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        with TemporaryDirectory(dir=folder) as private:
            write_archive(draft := Path(private, name), KIND, VERSION, _narrowed(data))
            draft.chmod(0o600)
            draft.replace(folder / name)
    except OSError as error:
        log.warning(
            f"Cannot cache {game.name} ({error.strerror}). Set TORCHCFR_CACHE to a writable folder."
        )


def _read(path: Path, wanted: str, name: str) -> TreeGame | None:
    try:
        with read_archive(path, KIND, VERSION) as data:
            if data["key"] != wanted:
                raise ValueError("it is the entry of another game")
            index = tree.index_type(len(data["move"]))
            for key in data.keys() - TEXTS:
                by_node = key in ("move", "first_child")
                data[key] = _widened(data[key], index if by_node else np.int64)
            texts = {key: Texts.decode(*data[key]) for key in TEXTS}
            listed = tree_from_data(data | texts, check=False)
            layout = layout_from_data(listed, data["layout"])
            game = TreeGame.assemble(name, data["openspiel"], listed, *layout, data["entries"])
            return replace(game, constant_sum=data["constant_sum"])
    except InputError:
        log.warning(f"The cached copy of {name} is damaged; building it again.")
        return None


def _narrowed(data: Any) -> Any:
    """Indices take half the room on disk. Each is converted only when it is written."""
    if isinstance(data, dict):
        return {key: _narrowed(value) for key, value in data.items()}
    if isinstance(data, list):
        return list(map(_narrowed, data))
    fits = getattr(data, "dtype", None) == np.int64 and data.max(initial=0) < 2**31
    return partial(data.astype, np.int32) if fits else data


def _widened(data: Any, index: type) -> Any:
    if isinstance(data, dict):
        return {key: _widened(value, index) for key, value in data.items()}
    if isinstance(data, list):
        return [_widened(value, index) for value in data]
    return data.astype(index, copy=False) if getattr(data, "dtype", None) == np.int32 else data


def _key(spec: str) -> str:
    """It covers the user, and all the code that decides what an entry holds."""
    user = os.geteuid() if HAS_OWNERS else None
    code = _code_digest(spiel_walk.__file__, tree.__file__, treeplex.__file__)
    return hashlib.sha256(f"{spec}\n{user}\n{code}".encode()).hexdigest()[:32]


@cache
def _code_digest(*files: str) -> str:
    """Of OpenSpiel's version, this package, that of trees, and these other files."""
    folders = (Path(file).parent for file in (__file__, trees.__file__))
    sources = sorted(source for folder in folders for source in folder.glob("*.py"))
    code = b"".join(map(Path.read_bytes, [*sources, *map(Path, files)]))
    return hashlib.sha256(version("open_spiel").encode() + code).hexdigest()
