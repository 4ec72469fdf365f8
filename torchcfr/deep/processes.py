"""The processes that train together under `torchrun`, or one by itself."""

import atexit
import os
from collections.abc import Sequence
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchcfr._util.devices import has_float64, parse_device
from torchcfr.deep.buffers import Rows, stack
from torchcfr.errors import InputError

T = TypeVar("T")


class ProcessGroup:
    """Each process samples its share of the episodes and takes its share of each batch. Samples
    and gradients are exchanged, so all hold the same buffers and networks."""

    def __init__(self, device: torch.device | str) -> None:
        """Of several processes, "cuda" gives each the GPU of its local rank. "cuda:N" is obeyed."""
        launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ
        several = dist.get_world_size() > 1 if _joined() else launched
        self.device = device = parse_device(_own_gpu(device) if several else device)
        if device.type == "meta":
            raise InputError("The meta device holds no numbers to sample with. Use cpu or cuda.")
        if not has_float64(device):
            raise InputError(f"The {device.type} device has no float64 for the buffers. Use cpu.")
        if several and device.type == "cuda":
            torch.cuda.set_device(device)  # before NCCL starts, since it takes the current one
        if several and not _joined():
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(_leave)
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if _joined() else (0, 1)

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


def _own_gpu(device: torch.device | str) -> torch.device | str:
    if str(device) != "cuda" or "LOCAL_RANK" not in os.environ:
        return device
    rank, count = int(os.environ["LOCAL_RANK"]), torch.cuda.device_count()
    if 0 < count <= rank:
        raise InputError(
            f"The process of local rank {rank} needs a GPU of its own, and sees only {count}. "
            f"Lower --nproc-per-node to {count}, or, if each process sees another GPU, use "
            "device=cuda:0."
        )
    return f"cuda:{rank}"


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()


def _leave() -> None:
    if _joined():
        dist.destroy_process_group()
