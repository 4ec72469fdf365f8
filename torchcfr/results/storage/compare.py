# moved
from torchcfr.results.resuming import *  # noqa: F403
