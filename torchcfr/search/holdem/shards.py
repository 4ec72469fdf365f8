"""A folder of solved situations: its settings in JSON, and shards of records in NumPy's format."""

import json
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor
from torch.utils.data import Dataset

from torchcfr._util.archive import check_version
from torchcfr._util.files import atomic_write
from torchcfr._util.processes import uninterrupted
from torchcfr._util.text import parse_json, read_text
from torchcfr.errors import InputError
from torchcfr.games.holdem.cards import HANDS

KIND, VERSION, HEADER = "torchcfr holdem values", 1, "values.json"
SHARDS = "shard-??????.npy"
PAIR = 2, len(HANDS)
RECORD = np.dtype(
    [
        ("board", "<i8", 5),
        ("pot", "<f8"),
        ("stack", "<f8"),
        ("iterations", "<i8"),
        ("exploitability", "<f8"),
        ("ranges", "<f4", PAIR),
        ("values", "<f4", PAIR),
        ("mask", "?", PAIR),
    ]
)
SAVE_SECONDS = 30  # a shard that is not yet full is written this often
REMEDY = "Delete it and all later shards, and solve them again."
# The type of each field in an item of `ValueData`.
ITEM = {key: "f4" if RECORD[key].base.kind == "f" else None for key in RECORD.names or ()}


class ValueData(Dataset[dict[str, Tensor]]):
    """The situations that a folder holds when it is opened. A `DataLoader` reads it.

    An item has `board` [5], `pot`, `stack`, `ranges`, `values` and `mask` [2, 1326], `iterations`
    and `exploitability`. Its numbers are in float32 and int64.
    """

    # How many situations the `solve_situations` call that returned it solved, and in what time.
    solved: int = 0
    seconds: float = 0.0

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()
        self.settings: dict[str, Any] = read_settings(self.folder)
        self._starts, self._count = [], 0  # the first byte of each shard's records
        self._paths = sorted(self.folder.glob(SHARDS))
        for number, path in enumerate(self._paths):
            if path != shard_path(self.folder, number):
                raise InputError(f"The shard before {path} is missing. Restore it, or: {REMEDY}")
            if self._count != number * self.settings["shard_size"]:
                raise InputError(f"{shard_path(self.folder, number - 1)} is damaged. {REMEDY}")
            shard = open_shard(path)
            self._starts.append(shard.offset)
            self._count += len(shard)

    @property
    def situations_per_second(self) -> float:
        """The rate of the `solve_situations` call that returned it; 0 if that solved none."""
        return self.solved / self.seconds if self.solved else 0.0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        shard, row = divmod(range(self._count)[index], self.settings["shard_size"])
        offset = self._starts[shard] + row * RECORD.itemsize
        with open(self._paths[shard], "rb", buffering=0) as file:
            file.seek(offset)
            record = np.frombuffer(file.read(RECORD.itemsize), RECORD)[0]
        return {key: torch.from_numpy(np.array(record[key], kind)) for key, kind in ITEM.items()}

    def __repr__(self) -> str:
        rate = f", {self.situations_per_second:.3g} a second" * bool(self.solved)
        return f"ValueData({str(self.folder)!r}, {len(self):,} situations{rate})"


def shard_path(folder: Path, number: int) -> Path:
    return folder / f"shard-{number:06}.npy"


def open_shard(path: Path) -> np.memmap:
    try:
        shard = np.lib.format.open_memmap(path, "r")
    except (OSError, ValueError, EOFError, SyntaxError) as error:
        raise InputError(f"{path} is damaged ({str(error)[:80]}). {REMEDY}") from None
    if shard.dtype != RECORD or shard.ndim != 1:
        raise InputError(f"{path} holds no solved situations. {REMEDY}")
    return shard


def write_shard(path: Path, rows: list[np.ndarray]) -> None:
    with atomic_write(path) as file:
        np.save(file, np.array(rows, RECORD), allow_pickle=False)


def read_settings(folder: Path) -> dict[str, Any]:
    if not (path := folder / HEADER).is_file():
        raise InputError(f"{folder} has no {HEADER}. Give a folder that solve_situations wrote.")
    header = parse_json(path, read_text(path), "Use another copy of it.")
    check_version(path, header, KIND, VERSION)
    settings = header.get("settings")
    size = settings.get("shard_size") if isinstance(settings, dict) else None
    if not isinstance(size, int) or size < 1:
        raise InputError(f"{path} is damaged: it has no shard_size. Use another copy of it.")
    return settings


def write_settings(folder: Path, settings: Mapping[str, Any]) -> None:
    header = {"format": KIND, "version": VERSION, "settings": settings}
    with atomic_write(folder / HEADER) as file:
        file.write(json.dumps(header, indent=1).encode())


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder} is in use by another run. Wait, or stop it.") from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Give another.") from None
    with lock:
        yield


def append(folder: Path, size: int, done: int, results: Iterable[np.ndarray], bar: Any) -> None:
    """Add `results` after the `done` records, in shards of `size`. An error loses none of them."""
    number, saved = divmod(done, size)
    rows = list(np.load(shard_path(folder, number))) if saved else []
    due = time.perf_counter() + SAVE_SECONDS

    def save() -> None:
        nonlocal number, saved, due
        with uninterrupted():
            if len(rows) > saved:
                write_shard(shard_path(folder, number), rows)
            if len(rows) == size:
                number += 1
                rows.clear()
            saved, due = len(rows), time.perf_counter() + SAVE_SECONDS

    try:
        for record in results:
            rows.append(record)
            bar.update()
            if len(rows) == size or time.perf_counter() > due:
                save()
    finally:
        save()
