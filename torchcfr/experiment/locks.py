"""The file that `locks=` names."""

import re
from pathlib import Path

from torchcfr._util.spreadsheets import parse_number
from torchcfr._util.text import read_text, read_yaml
from torchcfr.errors import InputError

FORM = "Write {infoset: {action: probability}}, with each key once."
COMMA = "Inside braces a comma ends an entry, so write 0.5 there, not 0,5."


def read_locks(path: Path) -> dict[str, dict[str, float]]:
    locks = read_yaml(path, f"{FORM} {COMMA}" if re.search(r"\d,\d", read_text(path)) else FORM)
    if not all(isinstance(row, dict) for row in locks.values()):
        raise InputError(f"{path} holds no locks. {FORM}")
    return {
        name: {action: _share(path, name, action, str(cell)) for action, cell in row.items()}
        for name, row in locks.items()
    }


def _share(path: Path, name: str, action: str, text: str) -> float:
    # No probability has groups of thousands, so a comma is its decimal mark.
    if (number := parse_number(text, "," if "," in text else ".")) is None:
        remedy = COMMA if action[:1].isdigit() and not text else "Write 0.5, 1/2 or 50%."
        raise InputError(
            f"{path}: the probability of {action!r} at {name!r} is {text!r}, no number. {remedy}"
        )
    return number
