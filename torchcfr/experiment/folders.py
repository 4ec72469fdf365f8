"""The folder of a run or a sweep: its JSON and YAML files, and the lock that one command holds."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from torchcfr._util.archive import check_version
from torchcfr._util.files import atomic_write
from torchcfr.errors import InputError
from torchcfr.results.plotting.curves import Point

LOCK = ".lock"

VERSION = 1  # of each file that `write_record` writes
CONFIG, RESULT, CURVE, ERROR = "config.yaml", "result.json", "curve.json", "error.txt"
SOLUTION, CHECKPOINT, TABLE = "solution.npz", "checkpoint.npz", "strategy.csv"
ERRORS = "error*.txt"  # the name has a number if the user has an error.txt there
PAGES = PLOT, REPORT = "convergence.png", "report.html"  # derived files; a sweep has them too
SUMMARY = ("convergence.pdf", "summary.csv", "summary.tex")  # what else a sweep makes of its jobs
SWEEP = "multirun.yaml"  # Hydra writes it, with no version
TRIALS = "optimization_results.yaml"  # Optuna writes it


def write_record(path: Path, content: dict[str, Any]) -> None:
    content = {"version": VERSION, **content}
    if path.suffix == ".json":
        text = json.dumps(content, indent=1) + "\n"
    else:
        text = yaml.safe_dump(content, sort_keys=False)
    with atomic_write(path) as file:
        file.write(text.encode())


def read_record(path: Path) -> dict[str, Any]:
    try:
        content = (json.loads if path.suffix == ".json" else yaml.safe_load)(path.read_bytes())
    except (ValueError, yaml.YAMLError):
        raise damaged(path) from None
    if path.name != SWEEP:
        if not isinstance(content, dict) or "version" not in content:
            raise damaged(path)
        check_version(path, content, None, VERSION)
        del content["version"]
    return content


def damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is damaged, or is not a run's. Restore it, or start a new run in another folder."
    )


def holds_runs(folder: Path) -> bool:
    """Whether `folder` is that of a run or of a sweep."""
    return (folder / RESULT).is_file() or (folder / SWEEP).is_file()


def sweep_of(folder: Path) -> Path | None:
    """The folder of the sweep that has the run in `folder` as a job."""
    return next((path for path in folder.resolve().parents if (path / SWEEP).is_file()), None)


def folders_with(pattern: str, folder: Path) -> list[Path]:
    """The folders at or below `folder` with such a file, except hidden ones: drafts and Hydra's."""
    found = {path.parent for path in folder.rglob(pattern)}
    return sorted(path for path in found if path == folder or not path.name.startswith("."))


def read_curve(folder: Path) -> list[Point]:
    """The points that the run in `folder` has saved."""
    if not (path := folder / CURVE).is_file():
        return []
    points = read_record(path).get("points")
    if not isinstance(points, list) or not all(map(_is_point, points)):
        raise damaged(path)
    return points


def _is_point(point: Any) -> bool:
    timed = isinstance(point, dict) and {"iteration", "seconds"} <= point.keys()
    return timed and all(isinstance(value, int | float) for value in point.values())


class InUseError(InputError):
    """Another command holds the folder."""


@contextmanager
def locked(folder: Path, new: bool = False) -> Iterator[Path]:
    """Lock `folder` against other commands, and yield it. It is made if need be.

    new: whether the folder must be a new one. If the name is taken, a number is added.

    A command that fails before it writes leaves neither a lock file nor a folder that it made.
    """
    made = [path for path in folder.parents if not path.exists()]
    if new or not folder.exists():
        made.insert(0, folder := make_folder(folder, new))
    lock, was_there = FileLock(folder / LOCK), (folder / LOCK).exists()
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InUseError(f"{folder} is in use by a running command. Wait, or stop it.") from None
    try:
        yield folder
    except BaseException:
        # Windows cannot unlink an open file. Elsewhere, another command could take a released one.
        if sys.platform == "win32":
            lock.release()
        with suppress(OSError):
            if not was_there:
                (folder / LOCK).unlink(missing_ok=True)
            for path in made:
                path.rmdir()
        raise
    finally:
        lock.release()


def make_folder(folder: Path, new: bool) -> Path:
    """Commands that ask for a `new` folder in the same second each get their own."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    path, numbers = folder, count(2)
    while new:
        with suppress(FileExistsError):
            path.mkdir()
            return path
        path = folder.with_name(f"{folder.name}_{next(numbers)}")
    folder.mkdir(exist_ok=True)
    return folder
