"""A solution as pages that link to each other, which the explorer and the report show."""

from torchcfr.core.game import Game
from torchcfr.games.guides.base import Guide, ListedGuide, Page
from torchcfr.games.guides.hand import Ending, Hand, PlayableGuide, Turn
from torchcfr.games.guides.infosets import InfosetGuide

__all__ = [
    "Ending",
    "Guide",
    "Hand",
    "InfosetGuide",
    "ListedGuide",
    "Page",
    "PlayableGuide",
    "Turn",
]

Game.guide_class = InfosetGuide  # for every kind of game that names no guide of its own
