# moved
from torchcfr._util.processes import *  # noqa: F403
