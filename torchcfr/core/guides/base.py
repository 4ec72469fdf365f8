# moved
from torchcfr.games.guides.base import *  # noqa: F403
