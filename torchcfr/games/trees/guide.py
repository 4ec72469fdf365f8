"""The pages of a game that keeps its tree."""

from typing import Any

from torchcfr.core.game import Game
from torchcfr.core.guides import InfosetGuide, Page
from torchcfr.games.openspiel.captions import captions


class TreeGuide(InfosetGuide):
    def __init__(self, game: Game, solution: Any) -> None:
        super().__init__(game, solution)
        self._caption = captions(game.openspiel)

    def portrait(self, player: int, infoset: int, name: str) -> Page:
        return {"title": self._caption(name)} if self._caption else {}
