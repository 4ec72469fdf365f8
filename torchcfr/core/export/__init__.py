# moved
from torchcfr.core.tables import *  # noqa: F403
