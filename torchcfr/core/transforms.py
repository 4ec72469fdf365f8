# moved
from torchcfr.core.evaluate import *  # noqa: F403
