"""About how much memory the engines need."""

from torchcfr.core.game import Game
from torchcfr.core.memory import estimate
from torchcfr.games.public.ranked import RankedPayoff
from torchcfr.games.public.shares import SharePayoff

# The torch engine has two states at a time, the temporaries of a product and the index tensors.
TORCH_ARRAYS = 30
TORCH_INDEX_BYTES = 40


def solve_bytes(sequences: int, itemsize: int, members: int = 1, in_place: bool = True) -> int:
    """Of an engine that works `in_place`, without its buffers, or else of the torch engine."""
    if in_place:
        return members * estimate(sequences, itemsize)
    return sequences * (TORCH_ARRAYS * itemsize * members + TORCH_INDEX_BYTES)


def buffer_bytes(game: Game) -> int:
    """What a compiled engine holds beside the state, for each member of a batch."""
    if isinstance(game.payoff, RankedPayoff | SharePayoff):  # traversed a board at a time
        return 0
    # Iterations take each reach and one utility. Scores take a reach and a utility in float64.
    shape = game.payoff.shape
    return max((sum(shape) + max(shape)) * game.dtype.itemsize, 2 * max(shape) * 8)
