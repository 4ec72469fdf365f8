# moved
from torchcfr.games.openspiel.workers import *  # noqa: F403
