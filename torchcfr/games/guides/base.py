"""What every guide offers, and the guide to a strategy without its game."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from torchcfr.core.tables import InfosetRow
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError

Page = dict[str, Any]  # plain data. That of a decision has the "player" who acts.


class Guide(ABC):
    """Each page has a *place*, a text that goes into a URL. The first one's is empty."""

    view: ClassVar[str]  # the part of the front end that draws the pages
    decisions: int  # how many of the pages are decisions

    @abstractmethod
    def page(self, place: str) -> Page: ...

    @abstractmethod
    def pages(self) -> Iterator[tuple[str, Page]]:
        """Each place and its page, those first that a reader would miss most."""

    def facts(self) -> dict[str, Any]:
        """What holds for all pages, such as a "note"."""
        return {}

    def search(self, text: str, player: int | None = None) -> list[str]:
        """The places whose names have every part of `text`; "&" separates the parts.

        A whole name or title comes first, and then the likeliest.
        """
        whole, parts = plain(text), [plain(part) for part in text.split("&")]
        found = self._index
        for part in parts:
            found = [entry for entry in found if part in entry[2]]
        exact = [(place, who) for place, who, name in found if whole in name.split("\n")]
        rest = ((place, who) for place, who, _ in found)
        ranked = dict([*exact, *self.find(text), *rest])
        return [place for place, who in ranked.items() if player in (None, who)]

    def find(self, text: str) -> list[tuple[str, int]]:
        """The places and players that `text` names exactly, even if `names` lacks them."""
        return []

    def names(self) -> Iterable[tuple[str, int, str, str]]:
        """The place, player, name and title of what can be searched, the likeliest first."""
        return ()

    @cached_property
    def _index(self) -> list[tuple[str, int, str]]:
        return [
            (place, player, f"{plain(name)}\n{plain(title)}" if title else plain(name))
            for place, player, name, title in self.names()
        ]


def plain(text: str) -> str:
    """As it can be typed into one line, in either case."""
    return " ".join(text.lower().replace("·", " ").split())


def brief(number: float | None) -> float | None:
    """Short in JSON, which has no NaN."""
    return None if number is None or not math.isfinite(number) else float(f"{number:.6g}")


def locked_frequencies(treeplex: Treeplex, sequences: Any) -> list[str]:
    """In words, those of any of these sequences."""
    return [
        f"{lock.action} is locked at {100 * lock.share:.4g}% over {lock.where}"
        for lock in treeplex.frequencies
        if np.isin(lock.sequences, sequences).any()
    ]


def no_place(place: str) -> InputError:
    return InputError(f"This game has no place {place[:80]!r}. Go back to its start.")


class ListedGuide(Guide):
    view = "infosets"

    def __init__(self, rows: Iterable[InfosetRow]) -> None:
        ranked = sorted(rows, key=lambda row: -(row.reach or 0))
        self._rows = {str(number): row for number, row in enumerate(ranked)}
        self.decisions = len(ranked)

    def facts(self) -> dict[str, Any]:
        return {"players": 1 + max((row.player for row in self._rows.values()), default=0)}

    def page(self, place: str) -> Page:
        if not place:
            return {}
        if (row := self._rows.get(place)) is None:
            raise no_place(place)
        return {
            "player": row.player,
            "name": row.name,
            "reach": brief(row.reach),
            "actions": row.actions,
            "shares": [*map(brief, row.probabilities)],
            "values": [*map(brief, row.values)],
        }

    def pages(self) -> Iterator[tuple[str, Page]]:
        return ((place, self.page(place)) for place in ("", *self._rows))

    def names(self) -> Iterator[tuple[str, int, str, str]]:
        return ((place, row.player, row.name, "") for place, row in self._rows.items())
