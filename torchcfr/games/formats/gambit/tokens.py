"""The strings, numbers and braces of a Gambit file, read one at a time."""

import re
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar

from torchcfr._util.numbers import MAX_DIGITS
from torchcfr._util.text import at_line
from torchcfr.core.histories import brief
from torchcfr.errors import InputError
from torchcfr.games.limits import MAX_EXPONENT, MAX_PAYOFF

Item = TypeVar("Item")

_OTHER = r'|[^\s{},"]+|\S'
_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"' + _OTHER, re.DOTALL)
# OpenSpiel names its first player Pl0 and does not escape quotes. In its files, a string ends only
# at a quote that a string, a brace, a number or a node follows.
_BY_OPENSPIEL = re.compile(r'EFG 2 R "[^\n]*" \{ "Pl0" ')
_UNESCAPED_TOKEN = re.compile(r'"(?:[^"]++|"(?!\s*+\Z|\s++(?:[-.\d"{}]|[cpt]\s+")))*+"' + _OTHER)
_NUMBER = re.compile(r"[+-]?(?:\d+/(\d+)|(?:\d+\.?\d*|\.\d+)(?:[eE]([+-]?\d+))?)", re.ASCII)


class Tokens:
    def __init__(self, text: str, path: Path) -> None:
        self.path, self._text = path, text
        self._matches = (_UNESCAPED_TOKEN if _BY_OPENSPIEL.match(text) else _TOKEN).finditer(text)
        self.next = ""  # the token that `take` returns; empty at the end of the file
        self.position = self._next_position = 0  # of the token last taken, and of the next
        self.take()

    def take(self) -> str:
        token, self.position = self.next, self._next_position
        if match := next(self._matches, None):
            self.next, self._next_position = match[0], match.start()
        else:
            self.next = ""
        return token

    def skip(self, token: str) -> bool:
        return self.next == token and bool(self.take())

    def keyword(self, *choices: str) -> str:
        if self.next not in choices:
            raise self.unexpected(" or ".join(map(repr, choices)))
        return self.take()

    @property
    def at_string(self) -> bool:
        return self.next[:1] == '"' and len(self.next) > 1

    def string(self, what: str) -> str:
        if not self.at_string:
            raise self.unexpected(f"{what} in quotes")
        return self.take()[1:-1].replace('\\"', '"')

    def optional_string(self) -> str:
        return self.string("a name") if self.at_string else ""

    def integer(self, what: str) -> int:
        if not (self.next.isascii() and self.next.isdigit()):
            raise self.unexpected(what)
        return int(self._short(self.take()))

    def number(self, what: str) -> float:
        """Whole numbers come as ints, so that they add exactly however large they are."""
        if not (match := _NUMBER.fullmatch(self._short(self.next))):
            raise self.unexpected(what)
        token, (denominator, exponent) = self.take(), match.groups()
        if denominator and not int(denominator):
            raise self.error(f"{brief(token)} divides by zero. Correct the fraction.")
        if exponent and abs(int(exponent)) > MAX_EXPONENT:
            raise self.error(f"The exponent of {brief(token)} exceeds ±{MAX_EXPONENT}. Rescale it.")
        value: Any = Fraction(token) if denominator else float(token)
        if abs(value) > MAX_PAYOFF:
            raise self.error(f"{brief(token)} exceeds the limit of {MAX_PAYOFF:g}. Rescale it.")
        if abs(value) >= 2**53:
            value = Fraction(token)
        return int(value) if value == int(value) else float(value)

    def braced(self, read: Callable[[], Item]) -> list[Item]:
        self.keyword("{")
        items = []
        while not self.skip("}"):
            items.append(read())
        return items

    def line(self, position: int) -> int:
        return 1 + self._text.count("\n", 0, position)

    def error(self, message: str, position: int | None = None) -> InputError:
        """An error at `position`, or at the token last taken."""
        return at_line(
            self.path, self.line(self.position if position is None else position), message
        )

    def unexpected(self, what: str) -> InputError:
        if not self.next:
            message = f"The file ends where {what} should follow. Check that it is not truncated."
        elif self.next == '"':
            message = "A quote is never closed. Close it, or check that the file is not truncated."
        else:
            message = (
                f"Expected {what}, not {brief(self.next)}. Correct the file here or just above."
            )
        return self.error(message, self._next_position)

    def _short(self, token: str) -> str:
        if len(token) > MAX_DIGITS:
            raise self.error(f"A number has more than {MAX_DIGITS} characters. Round it.")
        return token
