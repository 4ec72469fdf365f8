"""Refusing a tree before it exhausts the memory."""

from torchcfr._util.memory import available, format_bytes
from torchcfr.errors import InputError
from torchcfr.games.memory import estimate


def check_fit(sequences: int, itemsize: int = 4, members: int = 1, fused: bool = True) -> None:
    needed, free = estimate(sequences, itemsize, members, fused), available()
    if needed > free:
        remedies = ["engine=fused"] * (not fused) + ["dtype=float32"] * (itemsize > 4)
        remedies += ["a smaller batch"] * (members > 1)
        remedies += ["fewer bet and raise sizes", "a shorter stack", "narrower ranges"]
        raise InputError(
            f"This tree has {sequences:,} sequences and needs {format_bytes(needed)} of memory in "
            f"float{8 * itemsize}, but {format_bytes(free)} is free. Use {', '.join(remedies)} or "
            "a later street."
        )
