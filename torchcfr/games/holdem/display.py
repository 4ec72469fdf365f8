# moved
from torchcfr.games.holdem.node import *  # noqa: F403
