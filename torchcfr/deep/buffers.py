"""Training data as weighted rows of tensors, and the processes that exchange them.

Shapes: n rows, F features, A actions.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util import distributed
from torchcfr._util.devices import has_float64
from torchcfr._util.indexing import added
from torchcfr.deep.networks import Rows
from torchcfr.deep.sampling import Sample
from torchcfr.errors import InputError

MERGED = "key", "target", "weight"  # the columns that `merge` computes


def as_rows(weight: np.ndarray, **columns: np.ndarray) -> Rows:
    columns["weight"] = weight.astype(float, copy=False)
    return {name: torch.from_numpy(column) for name, column in columns.items()}


def take(rows: Rows, index: Tensor | slice) -> Rows:
    if isinstance(index, Tensor) and index.dtype == torch.int64:  # much faster for wide rows
        return {name: column.index_select(0, index) for name, column in rows.items()}
    return {name: column[index] for name, column in rows.items()}


def stack(parts: list[Rows]) -> Rows:
    """The rows of all `parts`, some of which may be {}."""
    parts = [part for part in parts if part]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def infoset_rows(played: Sample, player: int, targets: np.ndarray, weights: np.ndarray) -> Rows:
    """A row for each visited infoset of `player`, which merges the visits to that infoset.

    The row has the total of the visits' `weights` [n], and the weighted mean of their `targets`.
    """
    infosets, visits, _ = played
    if np.shape(weights) != visits.reach.shape or np.shape(targets)[:-1] != visits.reach.shape:
        raise InputError(
            f"The targets have shape {list(np.shape(targets))} and the weights "
            f"{list(np.shape(weights))}. Give a row of targets and a weight for each of the "
            f"{len(visits.node)} visits."
        )
    totals = np.bincount(visits.infoset, weights, len(infosets.key))
    kept = (infosets.player == player) & (totals > 0)
    mine = np.flatnonzero(kept[visits.infoset])
    places, totals = (kept.cumsum() - 1)[visits.infoset[mine]], totals[kept]
    parts = targets.take(mine, 0) * (weights[mine] / totals[places])[:, None]
    means = np.stack([np.bincount(places, column, len(totals)) for column in parts.T], 1)
    columns = {"key": infosets.key, "features": infosets.features, "legal": infosets.legal}
    columns = {name: column.compress(kept, 0) for name, column in columns.items()}
    return as_rows(totals, **columns, target=means.astype(float, copy=False))


def merge(rows: Rows) -> Rows:
    """One row for each key, in the order of the keys, with the total weight and the mean target.

    Squared error and cross-entropy have the same gradient on these as on the rows they replace.
    """
    keys, groups = rows["key"].unique(return_inverse=True)
    order = torch.arange(len(groups), device=keys.device)
    merged = take(rows, torch.zeros_like(keys).scatter_reduce(0, groups, order, "amax"))
    totals = added(torch.zeros_like(merged["weight"]), 0, groups, rows["weight"])
    shares = rows["weight"] / totals[groups].clamp(min=torch.finfo(torch.float64).tiny)
    parts = rows["target"] * shares.to(rows["target"]).view(-1, *[1] * (rows["target"].ndim - 1))
    means = added(torch.zeros_like(merged["target"]), 0, groups, parts)
    return merged | {"target": means, "weight": totals}


class ProcessGroup(distributed.Group):
    """The processes that train together under `torchrun`, or a single process.

    Each samples its share of the episodes and takes its share of each batch. Samples and gradients
    are exchanged, so all hold the same buffers and networks.
    """

    def __init__(self, device: torch.device | str) -> None:
        """With several processes, plain "cuda" gives each the GPU of its local rank."""
        self.device = device = distributed.join(device)
        if device.type == "meta":
            raise InputError("The meta device holds no numbers to sample with. Use cpu or cuda.")
        if not has_float64(device):
            raise InputError(f"The {device.type} device has no float64 for the buffers. Use cpu.")
        joined = distributed.Group.current()
        super().__init__(joined.rank, joined.size)

    def share(self, total: int) -> int:
        """This process's part of `total` episodes or rows."""
        return len(range(self.rank, total, self.size))

    def gather_rows(self, rows: Rows) -> Rows:
        """The `rows` of all processes, on the device."""
        rows = stack(self.gather(rows)) if self.size > 1 else rows
        return {name: column.to(self.device) for name, column in rows.items()}


class Reservoir:
    """A buffer of all rows ever added, merged into one row for each infoset.

    capacity: the most rows. Past that, a weighted sample of the infosets stands for them all.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.rows: Rows = {}

    def add(self, new: Rows, keep: float, generator: np.random.Generator) -> None:
        """Multiply the old weights by `keep`, and add the `new` rows.

        generator: draws the sample. Give `learner.seeds.shared`, so that all processes agree.
        """
        old = self.rows and self.rows | {"weight": self.rows["weight"] * keep}
        # The wide columns are copied only at the end, and only where they stay.
        rows = stack([{name: part[name] for name in MERGED} for part in (old, new) if part])
        rows = merge(rows | {"source": torch.arange(len(rows["key"]), device=rows["key"].device)})
        if len(weights := rows["weight"]) > self.capacity:
            # Priority sampling (Duffield, Lund and Thorup): each weight keeps its expectation.
            noise = torch.from_numpy(1 - generator.random(len(weights))).to(weights.device)
            priorities, kept = (weights / noise).topk(self.capacity + 1)
            rows = take(rows | {"weight": weights.maximum(priorities[-1])}, kept[:-1])
        source = rows["source"]
        self.rows = {
            name: rows[name] if name in MERGED else _pick(old.get(name, ()), new[name], source)
            for name in old or new
        }

    def state(self) -> Rows:
        return self.rows

    def restore(self, state: Rows) -> None:
        self.rows = state


def _pick(old: Any, new: Tensor, index: Tensor) -> Tensor:
    """`torch.cat([old, new])[index]`, without the concatenation."""
    if not len(old):
        return new.index_select(0, index)
    picked = old.index_select(0, index.clamp(max=len(old) - 1))
    places = (index >= len(old)).nonzero()[:, 0]
    return picked.index_copy_(0, places, new.index_select(0, index[places] - len(old)).to(old))


class Ring:
    """A buffer of the last `capacity` rows."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.rows: Rows = {}
        self.oldest = 0

    def add(self, new: Rows) -> None:
        """Add the `new` rows, in place of the oldest once the buffer is full."""
        room = self.capacity - len(self.rows.get("weight", ()))
        if room:
            self.rows = stack([self.rows, take(new, slice(room))])
        new = take(new, slice(max(room, len(new["weight"]) - self.capacity), None))
        count = len(new["weight"])
        fits = min(count, self.capacity - self.oldest)  # before the end; the rest wrap around
        for name, column in self.rows.items():
            column[self.oldest : self.oldest + fits] = new[name][:fits]
            column[: count - fits] = new[name][fits:]
        self.oldest = (self.oldest + count) % self.capacity

    def state(self) -> Rows:
        return self.rows | {"oldest": torch.tensor(self.oldest)}

    def restore(self, state: Rows) -> None:
        self.rows = dict(state)
        self.oldest = int(self.rows.pop("oldest"))
