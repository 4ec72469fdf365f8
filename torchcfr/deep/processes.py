"""The processes that train together under `torchrun`, or one by itself."""

import atexit
import os
from collections.abc import Sequence
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchcfr._util.devices import has_float64
from torchcfr.deep.buffers import Rows, stack
from torchcfr.errors import InputError

T = TypeVar("T")


class ProcessGroup:
    """Each process samples its share of the episodes and takes its share of each batch. Samples
    and gradients are exchanged, so all hold the same buffers and networks."""

    def __init__(self, device: torch.device) -> None:
        if device.type == "meta":
            raise InputError("The meta device holds no numbers to sample with. Use cpu or cuda.")
        if not has_float64(device):
            raise InputError(f"The {device.type} device has no float64 for the buffers. Use cpu.")
        if int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ and not _joined():
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(_leave)
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if _joined() else (0, 1)
        if device.type == "cuda" and self.size > 1:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", device.index)))
            torch.cuda.set_device(device)
        self.device = device

    def share(self, total: int) -> int:
        return len(range(self.rank, total, self.size))

    def gather(self, rows: Rows) -> Rows:
        """Everyone's `rows`, on the device."""
        if self.size > 1:
            parts = [rows] * self.size
            dist.all_gather_object(parts, rows)
            rows = stack(parts)
        return {name: column.to(self.device) for name, column in rows.items()}

    def first(self, value: T) -> T:
        """The first process's `value`."""
        values = [value]
        if self.size > 1:
            dist.broadcast_object_list(values)
        return values[0]

    def add_up(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor by its sum over the processes."""
        if self.size > 1 and tensors:
            flat = torch.cat([tensor.flatten() for tensor in tensors])
            dist.all_reduce(flat)
            totals = flat.split([tensor.numel() for tensor in tensors])
            for tensor, total in zip(tensors, totals, strict=True):
                tensor.copy_(total.view_as(tensor))

    def any(self, flag: bool) -> bool:
        """Whether any process raises `flag`. Their clocks differ, but all must stop at once."""
        if self.size == 1:
            return flag
        votes = torch.tensor(float(flag), device=self.device)
        self.add_up([votes])
        return bool(votes)


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()


def _leave() -> None:
    if _joined():
        dist.destroy_process_group()
