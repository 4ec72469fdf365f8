"""Text files as editors and spreadsheets save them, and the JSON or YAML in them."""

import json
import os
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from torchcfr.errors import InputError

MAX_BYTES = 500_000_000
# Tried in turn if the file has no BOM. Latin-1 takes any bytes, so nothing is left to a guess.
ENCODINGS = "utf-8", "cp1252", "latin-1"
MOST_DEPTH = 5  # of the tables in a YAML file


def read_text(path: str | os.PathLike[str]) -> str:
    """A file in UTF-8, UTF-16 or Windows-1252, with "\\n" for every kind of line end."""
    from bs4 import UnicodeDammit

    path = Path(os.path.expanduser(path))
    check_file(path)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} exceeds the limit of {MAX_BYTES:,} bytes. Use a smaller one.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    text = str(UnicodeDammit(data, user_encodings=ENCODINGS).unicode_markup) if data else ""
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text, or as CSV.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    # Text copied from a README may keep its code fence. The lines keep their numbers.
    if text.startswith("```") and (fenced := text.rstrip()).endswith("\n```"):
        return fenced[fenced.index("\n") : -3]
    return text


def parse_json(path: Path, text: str, remedy: str) -> Any:
    """The content of the file `path`, whose `text` is given. `remedy` ends any error."""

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
    """`name` without what saving or retyping may change: spaces, case and the form of accents."""
    return unicodedata.normalize("NFKC", " ".join(name.split())).casefold()


def check_file(path: Path) -> None:
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the path of a file in it.")
    if not os.path.isfile(path):
        raise InputError(f"There is no file {path.absolute()}. Check the path.")


def at_line(path: Path, line: int, message: str) -> InputError:
    """The error for a fault in one line of a file."""
    return InputError(f"{path}, line {line}: {message}")


@contextmanager
def errors_in(place: object) -> Iterator[None]:
    """Begin the message of any `InputError` in the block with `place`, such as a file's path."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def numbered(names: list[str], first: int) -> list[str]:
    """`names`, with each empty one replaced by its position, counted from `first`."""
    return [name or str(number) for number, name in enumerate(names, first)]


class Text(str):
    """A scalar of a YAML file, with the number of its `line`."""

    line: int


def read_yaml(path: Path, remedy: str, key_of: Callable[[Any], Any] = str) -> dict[Any, Any]:
    """A table of tables, lists and `Text`.

    Scalars stay text: to YAML 1.1, the range 88:1 is 5,281, the infoset 01 is 1 and No is false.
    `key_of` makes a key of what is written as one.
    """
    import yaml

    def convert(node: Any, depth: int) -> Any:
        line = node.start_mark.line + 1
        if isinstance(node, yaml.ScalarNode):
            text = Text(node.value)
            text.line = line
            return text
        # An alias is converted again at each use, so a short file could take very long.
        if depth > MOST_DEPTH or next(counter) > len(source):
            raise at_line(path, line, f"a table nests or repeats. {remedy}")
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, depth + 1) for item in node.value]
        table = {}
        for key, value in node.value:
            if (name := key_of(convert(key, depth + 1))) in table:
                raise at_line(path, key.start_mark.line + 1, f"{name} is given twice. {remedy}")
            table[name] = convert(value, depth + 1)
        return table

    source, counter = read_text(path).expandtabs().replace("\xa0", " "), count()
    try:
        root = yaml.compose(source, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        line = mark.line + 1 if (mark := getattr(error, "problem_mark", None)) else 1
        raise at_line(path, line, f"{getattr(error, 'problem', 'not YAML')}. {remedy}") from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path} has no keys. {remedy}")
    return convert(root, 0)
