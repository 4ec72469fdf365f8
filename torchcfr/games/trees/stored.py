# moved
from torchcfr.games.trees.game import *  # noqa: F403
