"""The processes that train together under `torchrun`, or one by itself."""

import torch

from torchcfr._util.devices import has_float64
from torchcfr._util.distributed import Group, join
from torchcfr.deep.buffers import Rows, stack
from torchcfr.errors import InputError


class ProcessGroup(Group):
    """Each process samples its share of the episodes and takes its share of each batch. Samples
    and gradients are exchanged, so all hold the same buffers and networks."""

    def __init__(self, device: torch.device | str) -> None:
        """Of several processes, "cuda" gives each the GPU of its local rank. "cuda:N" is obeyed."""
        self.device = device = join(device)
        if device.type == "meta":
            raise InputError("The meta device holds no numbers to sample with. Use cpu or cuda.")
        if not has_float64(device):
            raise InputError(f"The {device.type} device has no float64 for the buffers. Use cpu.")
        joined = Group.current()
        super().__init__(joined.rank, joined.size)

    def share(self, total: int) -> int:
        return len(range(self.rank, total, self.size))

    def gather_rows(self, rows: Rows) -> Rows:
        """Everyone's `rows`, on the device."""
        rows = stack(self.gather(rows)) if self.size > 1 else rows
        return {name: column.to(self.device) for name, column in rows.items()}
