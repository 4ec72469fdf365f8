# moved
from torchcfr._util.archive import *  # noqa: F403
