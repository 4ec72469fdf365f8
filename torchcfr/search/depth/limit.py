# moved
from torchcfr.search.depth.leaves import *  # noqa: F403
