"""What a solve must know of a GPU: it runs behind the host, and its memory can run out."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchcfr.errors import TooLargeError


def synchronize(device: torch.device) -> None:
    """Wait for the work that is queued on `device`, so that a clock times the work itself."""
    if device.type in ("cpu", "meta"):
        return
    if hasattr(torch.get_device_module(device), "synchronize"):  # a backend may have no queue
        torch.accelerator.synchronize(device)


@contextmanager
def within_memory() -> Iterator[None]:
    """Turns a full device into an error with a remedy."""
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise TooLargeError(
            "The solve ran out of memory on its device. Use dtype=float32, a smaller batch or "
            'game, or device=cpu. With grad="unroll", fewer iterations need less too.'
        ) from error
