# moved
from torchcfr.search.depth.decomposition import *  # noqa: F403
