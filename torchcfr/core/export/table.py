# moved
from torchcfr.core.tables import *  # noqa: F403
from torchcfr.core.tables import reach_and_values as figures  # noqa: F401
