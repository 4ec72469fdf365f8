# moved
from torchcfr.games.public.dice import *  # noqa: F403
