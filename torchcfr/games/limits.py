"""The largest games and files that the loaders take."""

from torchcfr._util.memory import available

MAX_HISTORIES = 2_000_000  # by default, of a file or Python rules; the least default for OpenSpiel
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


def history_budget(max_histories: int | None) -> int:
    """The most histories that the walk of an OpenSpiel game may list."""
    if max_histories is None:
        max_histories = max(MAX_HISTORIES, available() // HISTORY_BYTES // 10**6 * 10**6)
    return min(max_histories, MOST_HISTORIES)


def over_budget(max_histories: int) -> str:
    return (
        f"The game is too large for the budget of {max_histories:,} histories. "
        "Make it smaller, or raise max_histories."
    )
