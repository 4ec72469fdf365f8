# moved
from torchcfr.core.payoffs.listed import *  # noqa: F403
