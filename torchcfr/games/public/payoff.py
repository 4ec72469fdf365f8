# moved
from torchcfr.games.public.matrices import *  # noqa: F403
from torchcfr.games.public.matrices import MatrixPayoff as PublicPayoff  # noqa: F401
