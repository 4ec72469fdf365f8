# moved
from torchcfr.games.guides import *  # noqa: F403
from torchcfr.games.guides import infosets  # noqa: F401
