# moved
from torchcfr.results.saving import *  # noqa: F403
