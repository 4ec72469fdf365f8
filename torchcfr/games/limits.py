"""The largest games and files that the loaders take."""

MAX_HISTORIES = 2_000_000  # by default
MAX_PLAYERS = 64
MAX_FILE_DEPTH = 200_000
# Python rules get the whole history at each node, so an endless game must be stopped sooner.
MAX_PYTHON_DEPTH = 20_000
MAX_EXPONENT = 324  # that of the smallest float64
MAX_PAYOFF = 1e300  # so that the sum along a path stays finite


def over_budget(max_histories: int) -> str:
    return (
        f"The game is too large for the budget of {max_histories:,} histories. "
        "Make it smaller, or raise max_histories."
    )
