# moved
from torchcfr._util.text import *  # noqa: F403
