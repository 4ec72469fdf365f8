"""The disk cache of OpenSpiel games. Any entry may be deleted, and a damaged one is rebuilt."""

import hashlib
import json
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from torchcfr._util.archive import read_archive, write_archive
from torchcfr._util.files import cache_folder
from torchcfr.core import tree, treeplex
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError
from torchcfr.games import trees
from torchcfr.games.trees.game import TreeGame
from torchcfr.games.trees.stored import TEXTS, tree_from_data, tree_to_data

log = logging.getLogger("torchcfr")

KIND, VERSION = "torchcfr cached game", 1


class LazyTexts(Sequence[str]):
    """Strings that are decoded on first use, since solving needs no names."""

    def __init__(self, vocabulary: np.ndarray, words: np.ndarray) -> None:
        self._vocabulary, self._words = vocabulary, words

    @staticmethod
    def encode(texts: Sequence[str]) -> list[np.ndarray]:
        numbers: dict[str, int] = defaultdict(count().__next__)
        words = np.fromiter(map(numbers.__getitem__, texts), np.int64)
        return [np.frombuffer(json.dumps(list(numbers)).encode(), np.uint8), words]

    @cached_property
    def _texts(self) -> list[str]:
        return list(map(json.loads(self._vocabulary.tobytes()).__getitem__, self._words.tolist()))

    def __getitem__(self, index: Any) -> Any:
        return self._texts[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)

    def __len__(self) -> int:
        return len(self._words)


def read(spec: str, name: str) -> TreeGame | None:
    """The cached game of an OpenSpiel string, or None."""
    if not (path := _path(spec)).is_file():
        return None
    try:
        with read_archive(path, KIND, VERSION) as data:
            data = _cast(data, np.int32, np.int64)
            texts = {key: LazyTexts(*data[key]) for key in TEXTS}
            plexes = [Treeplex(b, partial(np.asarray, p), ties) for b, p, ties in data["plexes"]]
            layout = plexes, data["node_sequences"], data["moves"], data["entries"]
            listed = tree_from_data(data | texts, check=False)
            return TreeGame.assemble(name, data["openspiel"], listed, *layout)
    except InputError:
        log.warning(f"The cached copy of {name} is damaged; building it again.")
        return None


def write(spec: str, game: Any) -> None:
    """Keep the game, unless part of it is Python, which may change without a change of version."""
    from torchcfr.games.openspiel.opening import is_native

    if not is_native(spec):
        return
    data = tree_to_data(game.tree)
    data |= {key: LazyTexts.encode(data[key]) for key in TEXTS} | {
        "openspiel": game.openspiel,
        "node_sequences": game.node_sequences,
        "plexes": [[plex.blocks, plex.find_parents(), plex.ties] for plex in game.treeplexes],
        "moves": [labels.moves for labels in game.labels],
        "entries": game.entries,
    }
    try:
        write_archive(_path(spec), KIND, VERSION, _cast(data, np.int64, np.int32))
    except OSError as error:
        log.warning(
            f"Cannot cache {game.name} ({error.strerror}). Set TORCHCFR_CACHE to a writable folder."
        )


def _cast(data: Any, source: type, target: type) -> Any:
    """Indices take half the room on disk."""
    if isinstance(data, dict):
        return {key: _cast(value, source, target) for key, value in data.items()}
    if isinstance(data, list):
        return [_cast(value, source, target) for value in data]
    fits = getattr(data, "dtype", None) == source
    fits = fits and (source is np.int32 or data.max(initial=0) < 2**31)
    return data.astype(target) if fits else data


def _path(spec: str) -> Path:
    """The key covers all the code that decides what an entry holds."""
    key = hashlib.sha256(f"{spec}\n{version('open_spiel')}".encode())
    here = Path(__file__).parent
    sources = [*here.glob("*.py"), *Path(trees.__file__).parent.glob("*.py")]
    for source in [*sorted(sources), Path(tree.__file__), Path(treeplex.__file__)]:
        key.update(source.read_bytes())
    return cache_folder("games") / f"{key.hexdigest()[:32]}.npz"
