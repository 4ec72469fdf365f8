"""A solution as pages that link to each other, which the explorer and the report show."""

from torchcfr.core.guides.base import Guide, Page
from torchcfr.core.guides.hand import Ending, Hand, PlayableGuide, Turn
from torchcfr.core.guides.infosets import InfosetGuide
from torchcfr.core.guides.listed import ListedGuide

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
