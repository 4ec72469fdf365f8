"""How much memory is free, and the refusal of what will not fit in it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from torchcfr.errors import TooLargeError

LEAST_CHECKED = 30_000_000  # bytes. Asking the system would slow a smaller solve
MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# A group's limit, its use, and the line of memory.stat with the cache that it can give up.
CGROUP_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def require_memory(
    needed: float,
    device: torch.device | str,
    subject: str,
    remedy: str,
    dtype: torch.dtype | None = None,
) -> None:
    """Raise `TooLargeError` unless `needed` bytes are free on `device`.

    `subject` begins the message, `remedy` ends it, and `dtype` is the precision counted.
    """
    device = torch.device(device)
    if needed > LEAST_CHECKED and needed > (free := available_on(device)):
        precision = f" in float{8 * dtype.itemsize}" if dtype else ""
        raise TooLargeError(
            f"{subject} needs {format_bytes(int(needed))} of memory{precision}, but "
            f"{format_bytes(free)} is free on the {device.type}. {remedy}"
        )


class MemoryBudget:
    """The free memory of the CPU, for a walk that learns the size of its game only as it goes.

    The system is asked once, at the start, so a check at every node costs nothing.
    `subject` begins the message of a refusal, and `remedy` ends it.
    """

    def __init__(self, subject: str, remedy: str) -> None:
        self._subject, self._remedy, self._free = subject, remedy, available()

    def require(self, needed: float, progress: Callable[[], str]) -> None:
        """Raise `TooLargeError` if the walk has outgrown it. `progress` says how far it came."""
        if needed > self._free:
            raise TooLargeError(
                f"{self._subject} takes too much memory: over the {format_bytes(self._free)} that "
                f"was free, after {progress()}. {self._remedy}"
            )


def format_bytes(count: int) -> str:
    if count < 1e6:
        return f"{count / 1e3:.0f} kB"
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def available() -> int:
    """Free bytes, within `ulimit` and the limits of every control group around this process."""
    import psutil

    room = [psutil.virtual_memory().available, *_cgroup_room()]
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(limit - taken)
    return max(0, min(room))


def available_on(device: torch.device) -> int:
    """Free bytes on any device. A device that does not report them is taken to have enough."""
    if device.type == "cpu":
        return available()
    backend: Any = getattr(torch, device.type, None)
    if not hasattr(backend, "mem_get_info"):
        return sys.maxsize
    # PyTorch keeps what it has freed, and the driver counts that as used.
    kept = backend.memory_reserved(device) - backend.memory_allocated(device)
    return backend.mem_get_info(device)[0] + kept


def _cgroup_room() -> Iterator[int]:
    """The bytes left under the limit of each control group (v1 or v2) around this process."""
    folders = {CGROUPS, CGROUPS / "memory"}
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders |= {CGROUPS / controllers / part for part in (own, *own.parents)}
    for folder in folders:
        for limit, use, cache in CGROUP_FILES:
            with suppress(OSError, ValueError):  # no such group, or the limit is "max"
                room = int((folder / limit).read_text()) - int((folder / use).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield room + int(counts.get(cache, 0))
