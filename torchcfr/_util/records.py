# moved
from torchcfr._util.spreadsheets import *  # noqa: F403
