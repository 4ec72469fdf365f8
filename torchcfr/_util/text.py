"""Text files as editors and spreadsheets save them."""

import codecs
import json
import os
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

from torchcfr.errors import InputError

MAX_BYTES = 500_000_000


def read_text(path: str | os.PathLike[str]) -> str:
    """A file in UTF-8, UTF-16 or Windows-1252, with "\\n" for every kind of line end."""
    path = Path(os.path.expanduser(path))
    check_file(path)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} exceeds the limit of {MAX_BYTES:,} bytes. Use a smaller one.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    text = _decode(data)
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text, or as CSV.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    # Text copied from a README may keep its code fence. The lines keep their numbers.
    if text.startswith("```") and (fenced := text.rstrip()).endswith("\n```"):
        return fenced[fenced.index("\n") : -3]
    return text


def parse_json(path: Path, text: str, remedy: str) -> Any:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(table := dict(pairs)) < len(pairs):
            ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
            raise InputError(f"{path} has the key {key!r} twice in one object. Delete one.")
        return table

    try:
        return json.loads(text, object_pairs_hook=once_each)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise at_line(path, error.lineno, f"This is no JSON ({error.msg}). {remedy}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} nests too deeply, or has too long a number. {remedy}") from None


def loosely(name: str) -> str:
    """Without what saving or retyping may change: spaces, case and the encoding of letters."""
    return unicodedata.normalize("NFKC", " ".join(name.split())).casefold()


def check_file(path: Path) -> None:
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the path of a file in it.")
    if not os.path.isfile(path):
        raise InputError(f"There is no file {path.absolute()}. Check the path.")


def at_line(path: Path, line: int, message: str) -> InputError:
    return InputError(f"{path}, line {line}: {message}")


def numbered(names: list[str], first: int) -> list[str]:
    """`names`, with its number for each that is empty."""
    return [name or str(number) for number, name in enumerate(names, first)]


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
