"""Reading the file that `locks=` names: the strategies to hold fixed at some infosets."""

import re
from pathlib import Path
from typing import Any

from torchcfr._util.spreadsheets import parse_number
from torchcfr._util.text import read_text, read_yaml
from torchcfr.core.constraints import OVERALL, is_overall
from torchcfr.errors import InputError

FORM = "Write {infoset: {action: probability}}, with each key once."
COMMA = "Inside braces a comma ends an entry, so write 0.5 there, not 0,5."


def read_locks(path: Path) -> dict[Any, dict[str, Any]]:
    remedy = f"{FORM} {COMMA}" if re.search(r"\d,\d", read_text(path)) else FORM
    locks = read_yaml(path, remedy, key_of=_key)
    if not all(isinstance(row, dict) for row in locks.values()):
        raise InputError(f"{path} holds no locks. {FORM}")
    return {name: _row(path, name, row) for name, row in locks.items()}


def _key(written: Any) -> str | tuple[str, ...]:
    """A list names the infosets of a frequency."""
    return tuple(map(str, written)) if isinstance(written, list) else str(written)


def _row(path: Path, name: Any, row: dict[Any, Any]) -> dict[str, Any]:
    if is_overall(row):
        return {OVERALL: _row(path, name, row[OVERALL])}
    return {action: _share(path, name, str(action), str(cell)) for action, cell in row.items()}


def _share(path: Path, name: str, action: str, text: str) -> float:
    # No probability has groups of thousands, so a comma is its decimal mark.
    if (number := parse_number(text, "," if "," in text else ".")) is None:
        remedy = COMMA if action[:1].isdigit() and not text else "Write 0.5, 1/2 or 50%."
        raise InputError(
            f"{path}: the probability of {action!r} at {name!r} is {text!r}, no number. {remedy}"
        )
    return number
