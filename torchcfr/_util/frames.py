# moved
from torchcfr._util.display import *  # noqa: F403
