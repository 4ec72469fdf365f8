# moved
from torchcfr.solver.solver import *  # noqa: F403
