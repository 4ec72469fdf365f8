"""A strategy without its game: infosets to search, with no links between them."""

from collections.abc import Iterable, Iterator
from typing import Any

from torchcfr.core.export.table import InfosetRow
from torchcfr.core.guides.base import Guide, Page, brief, no_place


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
