# moved
from torchcfr.games.phantom.game import *  # noqa: F403
