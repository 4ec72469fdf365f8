"""Refusing a tree before it exhausts the memory."""

from contextlib import suppress
from pathlib import Path

from torchcfr.errors import InputError

# The fused engine keeps a regret, a strategy and an average for each sequence, and little else.
FUSED_ARRAYS = 3
# The torch engine has two states at a time, the temporaries of a product and the index tensors.
TORCH_ARRAYS = 30
TORCH_INDEX_BYTES = 40


def estimate(sequences: int, itemsize: int = 4, members: int = 1, fused: bool = True) -> int:
    """The bytes that a solve needs."""
    arrays, index = (FUSED_ARRAYS, 0) if fused else (TORCH_ARRAYS, TORCH_INDEX_BYTES)
    return sequences * (arrays * itemsize * members + index)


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


def format_bytes(count: int) -> str:
    if count < 1e6:
        return f"{count / 1e3:.0f} kB"
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def available() -> int:
    """Free bytes, within the limit of a container if there is one."""
    import psutil

    free = psutil.virtual_memory().available
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limit = int(Path("/sys/fs/cgroup", name).read_text())
            free = min(free, limit - psutil.Process().memory_info().rss)
    return free
