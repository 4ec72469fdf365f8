"""Refusing a solve before it exhausts the memory."""

from torchcfr._util.memory import available, format_bytes
from torchcfr.core.game import Game
from torchcfr.errors import TooLargeError

# The fused engine keeps a regret, a strategy and an average for each sequence.
FUSED_ARRAYS = 3
# The torch engine has two states at a time, the temporaries of a product and the index tensors.
TORCH_ARRAYS = 30
TORCH_INDEX_BYTES = 40


def estimate(sequences: int, itemsize: int = 4, members: int = 1, fused: bool = True) -> int:
    """The bytes that a solve needs, beside the fused engine's buffers."""
    arrays, index = (FUSED_ARRAYS, 0) if fused else (TORCH_ARRAYS, TORCH_INDEX_BYTES)
    return sequences * (arrays * itemsize * members + index)


def check_solve(game: Game, members: int, fused: bool) -> None:
    """`Game.check_memory` for a game that the fused engine sweeps in block order."""
    sequences, most, itemsize = sum(game.payoff.shape), max(game.payoff.shape), game.dtype.itemsize
    # Iterations take each reach and one utility. Scores take a reach and a utility in float64.
    buffers = members * max((sequences + most) * itemsize, 2 * most * 8)
    needed = estimate(sequences, itemsize, members, fused) + buffers * fused
    if game.device.type == "cpu" and needed > (free := available()):
        remedies = ["engine=fused"] * (not fused) + ["dtype=float32"] * (itemsize > 4)
        remedies += ["a smaller batch"] * (members > 1) + ["a smaller game"]
        raise TooLargeError(
            f"{game.name} has {sequences:,} sequences and needs {format_bytes(needed)} of memory "
            f"in float{8 * itemsize}, but {format_bytes(free)} is free. Use "
            f"{' or '.join(remedies)}. To continue a saved solve with no second copy of its state, "
            "give its path as start."
        )
