"""Names in CSV cells, which a spreadsheet must neither run as formulas nor turn into numbers."""

import re
from functools import lru_cache

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*+"
_CHANGED = re.compile(
    rf"""
    [\s'=+\-@#＝＋－＠].*                        # a formula, an error code, or the mark itself
    | true | false | \Z
    | (?!(0|[1-9]\d{{0,10}})\Z)                 # a small whole number comes back as it was
      (?=\D*\d) ([\d\s.,/:%$€£()+\-] | (?<=\d)e | \ [ap]m?\Z | {_MONTH})+   # a number or a date
    """,
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
_QUOTED = re.compile(r'[,;"\t\r\n]|\s\Z')


@lru_cache(maxsize=4096)
def to_cell(name: str) -> str:
    """`name` as a CSV field, after an apostrophe if a spreadsheet would change it."""
    text = f"'{name}" if _CHANGED.fullmatch(name) else name
    return '"' + text.replace('"', '""') + '"' if _QUOTED.search(text) else text


def from_cell(text: str) -> str:
    """The name in a field that a CSV reader has unquoted."""
    return text.removeprefix("'")
