"""The largest games, files and tables that the loaders take."""

import numpy as np

from torchcfr._util.memory import available, require_memory
from torchcfr.core.treeplex import CPU

MAX_HISTORIES = 2_000_000  # the default budget; OpenSpiel's games get more if memory allows
# What the default budget allows for a history of an OpenSpiel game: twice what building one takes,
# since solving needs room too.
HISTORY_BYTES = 160
MOST_HISTORIES = 2_000_000_000  # the walk counts in 32 bits
MAX_PLAYERS = 64
MAX_FILE_DEPTH = 200_000
# Python rules get the whole history at each node, so an endless game must be stopped sooner.
MAX_PYTHON_DEPTH = 20_000
MAX_EXPONENT = 324  # that of the smallest float64
MAX_PAYOFF = 1e300  # so that the sum along a path stays finite
STATE_ARRAYS = 3  # a regret, a strategy and an average for each sequence
# From so many sequences, a solve of a game of cards keeps no strategy if the regrets give it. With
# fewer, the compiled loop is worth more than the memory.
FEWEST_MATCHED = 2**18
LEAST_CARD_BYTES = 4  # for each sequence of such a solve with compress=True


def history_budget(max_histories: int | None) -> int:
    """The most histories that the walk of an OpenSpiel game may list."""
    if max_histories is None:
        max_histories = max(MAX_HISTORIES, available() // HISTORY_BYTES // 10**6 * 10**6)
    return min(max_histories, MOST_HISTORIES)


def over_budget(max_histories: int) -> str:
    """The message for a game with more than `max_histories`."""
    return (
        f"The game is too large for the budget of {max_histories:,} histories. "
        "Make it smaller, or raise max_histories."
    )


def state_bytes(sequences: int, itemsize: int = 4) -> int:
    """The bytes of a solve's `State`, with its strategy."""
    return sequences * STATE_ARRAYS * itemsize


def feature_table(infosets: int, width: int) -> np.ndarray:
    """[infosets, width] zeros for `Game.features`. Filling them may take as much memory again."""
    subject = f"Listing the features of {infosets:,} infosets"
    remedy = "Read a part, with game.features(player, slice(0, 1000))."
    require_memory(2 * 4 * infosets * width, CPU, subject, remedy)
    return np.zeros((infosets, width), np.float32)
