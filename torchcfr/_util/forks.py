# moved
from torchcfr._util.torch_private import *  # noqa: F403
