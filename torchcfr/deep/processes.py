"""The processes that train together under `torchrun`, or one by itself."""

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from torchcfr._util.devices import has_float64
from torchcfr._util.distributed import Group, join
from torchcfr.deep.buffers import Rows, stack
from torchcfr.errors import InputError


class ProcessGroup:
    """Each process samples its share of the episodes and takes its share of each batch. Samples
    and gradients are exchanged, so all hold the same buffers and networks."""

    def __init__(self, device: torch.device | str) -> None:
        """Of several processes, "cuda" gives each the GPU of its local rank. "cuda:N" is obeyed."""
        self.device = device = join(device)
        if device.type == "meta":
            raise InputError("The meta device holds no numbers to sample with. Use cpu or cuda.")
        if not has_float64(device):
            raise InputError(f"The {device.type} device has no float64 for the buffers. Use cpu.")
        self._group = Group.current()
        self.rank, self.size = self._group.rank, self._group.size
        self.first, self.any = self._group.first, self._group.any

    def share(self, total: int) -> int:
        return len(range(self.rank, total, self.size))

    def gather(self, rows: Rows) -> Rows:
        """Everyone's `rows`, on the device."""
        rows = stack(self._group.gather(rows)) if self.size > 1 else rows
        return {name: column.to(self.device) for name, column in rows.items()}

    def add_up(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor by its sum over the processes."""
        if self.size > 1 and tensors:
            flat = torch.cat([tensor.flatten() for tensor in tensors])
            dist.all_reduce(flat)
            totals = flat.split([tensor.numel() for tensor in tensors])
            for tensor, total in zip(tensors, totals, strict=True):
                tensor.copy_(total.view_as(tensor))
