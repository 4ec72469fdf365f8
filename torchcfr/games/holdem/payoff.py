# moved
from torchcfr.games.public.ranked import *  # noqa: F403
from torchcfr.games.public.ranked import RankedPayoff as HoldemPayoff  # noqa: F401
