"""One player's strategies, and the sweeps over that player's sequences.

Shapes: J infosets, S sequences in the order of `sequences.py`, `...` any batch.

Sweeps under a fixed strategy double their stride at each step, so a treeplex of depth D takes
log₂ D whole-tensor steps. Sweeps that choose between actions go one level at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.devices import in_best_precision
from torchcfr._util.guards import refuse_gradient
from torchcfr._util.indexing import added, sum_into, take
from torchcfr._util.transforms import plain_tensors
from torchcfr.core import wide
from torchcfr.core.frequencies import Frequency, FrequencyProgram
from torchcfr.core.locks import NO_TREMBLE, LockList, Locks, listed
from torchcfr.core.sequences import Sequences

CPU = torch.device("cpu")
NO_GRADIENT = (
    "Under a locked frequency, a strategy has no gradient. Differentiate a solve's value, or lift "
    "that lock."
)


class Level(NamedTuple):
    """The n sequences and j infosets at one depth. Indices count from the start of a level."""

    infosets: Tensor  # [n] the infoset of each sequence
    infoset_parents: Tensor  # [j] the parent of each infoset, in the level above

    def largest(self, values: Tensor) -> Tensor:
        """[..., n] -> [..., j]: the largest value at each infoset."""
        return _largest(values, self.infosets, len(self.infoset_parents))


@dataclass(frozen=True, eq=False)
class Treeplex(Sequences):
    """One player's infosets and sequences, with any locks and tremble, and the sweeps over them.

    Make one with `Treeplex(blocks, parents)`. Index tensors are made on `device` when first used.

    blocks: (depth, actions, infosets) for each group of infosets that have so many actions and come
        after `depth` moves of the player's own, in the order of depth.
    parents: the sequence that leads to each infoset, or 0 for the empty sequence.
    """

    locked: Locks | None = None  # `locks`, perhaps as a sparse list; index it to read a few
    device: torch.device = CPU
    tremble: float = 0.0  # the least probability of each action, where it is not locked
    # `normalize` and `respond` obey these. The sweeps, which see one infoset at a time, do not.
    frequencies: tuple[Frequency, ...] = ()

    @property
    def locks(self) -> np.ndarray | None:
        """[S] each locked action's probability, and -1 at the others, which share the rest."""
        return self.locked.array if isinstance(self.locked, LockList) else self.locked

    def to(self, device: torch.device) -> Self:
        return self if device == self.device else replace(self, device=device)

    def infoset_sum(self, values: Tensor) -> Tensor:
        """[..., S] -> [..., S]: at each sequence, the sum over the actions of its infoset."""
        if self._wide:
            return wide.infoset_sum(self.blocks, values)
        return _pool(values, self._owners, self.num_infosets + 1)

    def tie(self, values: Tensor) -> Tensor:
        """[..., S] -> [..., S]: at each sequence, the sum over those tied to it."""
        return values if self._ties is None else _pool(values, self._ties, self.num_sequences)

    def normalize(self, weights: Tensor) -> Tensor:
        """[..., S] weights of at least 0 -> a strategy, uniform where they are all 0.

        Locks replace it. A probability below the tremble is raised, and the others give way.
        Locked frequencies are met by the least change.
        """
        if self.tremble:
            weights = (self._shares_of(weights) - self.bounds(weights.dtype)[0]).clamp(min=0)
        strategy = self.play(weights)
        if not self.frequencies:
            return strategy
        rounding, rows = 64 * torch.finfo(strategy.dtype).eps, _rows(strategy)
        met = torch.stack([self.frequency_program.meet(self, row, rounding) for row in rows])
        return refuse_gradient(met.to(strategy).view_as(strategy), [strategy], NO_GRADIENT)

    def play(self, weights: Tensor) -> Tensor:
        """[..., S] the strategy in proportion to `weights`, as far as locks and trembles allow."""
        if not self.mixes:
            return self._shares_of(weights)
        floor, slack = self.bounds(weights.dtype)
        if self.partly_locked:
            weights = weights * self.free
            weights = weights + self.free * (self.infoset_sum(weights) == 0)
            return floor + slack * weights / self.infoset_sum(weights)
        return floor + slack * self._shares_of(weights)

    def mixed(self, values: Tensor) -> Tensor:
        """[..., S] what choosing each action earns, where locks and trembles also play the others.

        `values` [..., S] is what each action earns when it is played.
        """
        (floor, slack), chosen = self.bounds(values.dtype), values
        if self.partly_locked:  # see `among_free` in minimizers/infoset.py
            mean = self.infoset_sum(self.free * values) / self.infoset_sum(self.free.to(values))
            chosen = torch.where(self.free, values, mean)
        return slack * chosen + self.infoset_sum(floor * values)

    def bounds(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """[S] each action's least probability, and [S] what its infoset has left above those."""
        if ("bounds", dtype) not in self._constants:
            counts = np.append(0, self.action_counts.repeat(self.action_counts * self.widths))
            tremble = self.tremble * (1 if self.locks is None else self.locks != NO_TREMBLE)
            floor, slack = tremble * (counts > 0), 1 - tremble * counts
            if self.locks is not None:
                floor, slack = np.where(self.locks < 0, floor, self.locks), slack * (self.locks < 0)
            if self.partly_locked:
                rest, counts = self.unlocked()
                slack = (rest - tremble * counts * (self.owners < self.num_infosets)).clip(0)
            self._constants["bounds", dtype] = self._keep(floor, dtype), self._keep(slack, dtype)
        return self._constants["bounds", dtype]

    def unlocked(self) -> tuple[np.ndarray, np.ndarray]:
        """[S] at each sequence's infoset, the unlocked probability; [S] its free actions."""
        locks = np.full(self.num_sequences, -1.0) if self.locks is None else self.locks
        taken, counts = (np.bincount(self.owners, own) for own in (locks.clip(0), locks < 0))
        return ((1 - taken) * (counts > 0))[self.owners], counts[self.owners]

    def partial_locks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[n] the infosets with both locked and free actions, and the two figures of `unlocked`."""
        assert self.locked is not None
        own = listed(self.locked)
        infosets, owners = np.unique(self.infosets_of(own.sequences), return_inverse=True)
        actions = self.action_counts[self.infoset_starts.searchsorted(infosets, "right") - 1]
        rest, counts = 1 - np.bincount(owners, own.shares), actions - np.bincount(owners)
        return infosets[counts > 0], rest[counts > 0], counts[counts > 0]

    def _shares_of(self, weights: Tensor) -> Tensor:
        """[..., S] `weights` over their infoset's sum, or uniform if that is 0; or the locks."""
        if self._wide:
            strategy = wide.normalize(self.blocks, weights)
        else:
            total = self.infoset_sum(weights)
            empty = total.logical_not().to(total.dtype)
            # Lifting the weights before dividing keeps 0/0 out of the gradient as well.
            strategy = torch.addcmul(weights, empty, self._shares(total.dtype)) / (total + empty)
        if self.lock_tensor is None:
            return strategy
        return torch.where(self.lock_tensor < 0, strategy, self.lock_tensor.to(strategy.dtype))

    def uniform(self, batch: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """[*batch, S] equal probabilities, as far as locks allow. It needs no index tensors."""
        actions, widths = self.action_counts, self.widths
        shares = np.array([1, *1 / actions], f"f{dtype.itemsize}").repeat([1, *actions * widths])
        if self.partly_locked:
            for own, locks in zip(*map(self._by_block, (shares, self.locks)), strict=True):
                own[:] = (1 - locks.sum(0, where=locks > 0)) / (locks < 0).sum(0).clip(1)
        if self.locks is not None:
            np.copyto(shares, self.locks, where=self.locks >= 0)
        single = torch.from_numpy(shares).to(self.device)
        return single.repeat(*batch, 1) if batch else single

    def reach(self, strategy: Tensor) -> Tensor:
        """The downward sweep: action probabilities [..., S] -> the sequence form [..., S]."""
        return self.paths(_rooted(strategy))[-1]

    def action_values(self, utility: Tensor, strategy: Tensor) -> Tensor:
        """The upward sweep: the counterfactual value [..., S] of each action under `strategy`.

        `utility` [..., S] is what a sequence earns without a further move of this player's.
        Entry 0 of the result is the value of the whole game.
        """
        utility, strategy = torch.broadcast_tensors(utility, strategy)
        paths = self.paths(_rooted(strategy))
        value = (paths[-1] * utility).sum(-1, keepdim=True)
        return torch.cat([value, self.back_up(utility, paths)[..., 1:]], -1)

    def paths(
        self, strategy: Tensor, join: Callable[[Tensor, Tensor], Tensor] = torch.mul
    ) -> list[Tensor]:
        """[..., S] for k = 0, 1, ...: the product of each sequence's last 2ᵏ probabilities.

        So the first is the strategy and the last its sequence form. Entry 0 must be neutral to
        `join`, as the 1 that `normalize` puts there is to a product.
        """
        paths = [strategy]
        for ancestors in self._ancestors:
            paths.append(join(paths[-1], take(paths[-1], ancestors)))
        return paths

    def back_up(self, utility: Tensor, paths: Sequence[Tensor]) -> Tensor:
        """`action_values`, given the strategy's `paths`, all of one shape. Entry 0 means nothing.

        If M takes values one level up, the sweep is (I − M)⁻¹ = ... (I + M⁴)(I + M²)(I + M).
        """
        for (first, ancestors), path in zip(self._descendants, paths, strict=False):
            terms = path * utility
            utility = added(utility, -1, ancestors, terms[..., first:] if first else terms)
        return utility

    def regrets(self, action_values: Tensor, strategy: Tensor) -> Tensor:
        """[..., S] how much more each action earns than its infoset, summed over ties."""
        chosen = self.mixed(action_values) if self.mixes else action_values
        return self.tie(chosen - self.infoset_sum(strategy * action_values))

    def best_action_values(self, utility: Tensor) -> Tensor:
        """`action_values` under a best response, which ignores ties, obeys locks and trembles."""
        values = list(utility.split(self.level_sizes, -1))
        bounds = self.bounds(utility.dtype) if self.constrained else ()
        levels = list(zip(*(bound.split(self.level_sizes) for bound in bounds), strict=True))
        for depth in range(len(self.levels), 0, -1):
            level, below = self.levels[depth - 1], values[depth]
            if self.constrained:
                (floor, slack), size = levels[depth], len(level.infoset_parents)
                below = slack * below + _pool(floor * below, level.infosets, size)
            if self.partly_locked:
                below = below.where(self.free.split(self.level_sizes)[depth], -torch.inf)
            best = level.largest(below)
            values[depth - 1] = added(values[depth - 1], -1, level.infoset_parents, best)
        return torch.cat(values, -1)

    def best_value(self, utility: Tensor) -> Tensor:
        """[...] what a best response earns, which obeys the frequencies too."""
        if not self.frequencies:
            return self.best_action_values(utility)[..., 0]
        strategy, bound = self._respond(utility)
        earned = (self.reach(strategy) * utility).sum(-1)
        return bound + (earned - earned.detach())  # with the gradient of the response's value

    def respond(self, utility: Tensor) -> Tensor:
        """[..., S] the strategy that earns `best_value`."""
        if not self.frequencies:
            return self.greedy(self.best_action_values(utility))
        return self._respond(utility)[0]

    def _respond(self, utility: Tensor) -> tuple[Tensor, Tensor]:
        """Under locked frequencies: a best response [..., S], and a bound [...] on its value."""
        found = [self.frequency_program.respond(self, row) for row in _rows(utility)]
        strategy, bound = (torch.stack(part).to(utility) for part in zip(*found, strict=True))
        return strategy.view_as(utility), bound.view(utility.shape[:-1])

    def greedy(self, action_values: Tensor) -> Tensor:
        """[..., S] the strategy that spreads evenly over the best actions of each infoset."""
        if self.partly_locked:
            action_values = action_values.where(self.free, -torch.inf)
        best = _largest(action_values, self._owners, self.num_infosets + 1)
        return self.play((action_values == take(best, self._owners)).to(best.dtype))

    @property
    def constrained(self) -> bool:
        """Whether the player has any lock, tremble or locked frequency."""
        return self.locked is not None or self.tremble > 0 or bool(self.frequencies)

    @property
    def mixes(self) -> bool:
        """Whether choosing an action also plays others: under a tremble or a partial lock."""
        return self.tremble > 0 or self.partly_locked

    @cached_property
    def partly_locked(self) -> bool:
        """Whether some infoset has both locked and free actions."""
        if isinstance(self.locked, LockList):
            return len(self.partial_locks()[0]) > 0
        blocks = () if self.locks is None else self._by_block(self.locks < 0)
        return any((free != free[0]).any() for free in blocks)

    def _by_block(self, array: Any) -> list[np.ndarray]:
        """[A, infosets] views of `array` [S], which need no index of its size."""
        return [*map(np.reshape, np.split(array, self.sequence_starts)[1:], self.blocks[:, 1:])]

    @cached_property
    def free(self) -> Tensor:
        """[S] the actions that the player chooses among. At a fully locked infoset, all of them."""
        free = np.ones(self.num_sequences, bool) if self.locks is None else self.locks < 0
        return self._keep(free | (self.unlocked()[1] == 0), torch.bool)

    @cached_property
    def frequency_program(self) -> FrequencyProgram:
        return FrequencyProgram(self)

    @cached_property
    def levels(self) -> list[Level]:
        parents, bounds = self.find_parents(), np.cumsum([0, *self.level_sizes])
        levels = []
        for above, start, end in zip(bounds, bounds[1:], bounds[2:], strict=False):
            owners = self.owners[start:end]
            local = parents[owners[0] : owners[-1] + 1] - above
            infosets = owners - owners[0]
            levels.append(Level(*map(self._keep, (infosets, local))))
        return levels

    @cached_property
    def _ancestors(self) -> list[Tensor]:
        """[S] for k = 0, 1, ...: the sequence 2ᵏ actions earlier, or else the empty one."""
        ancestors, tables = np.append(self.find_parents(), 0)[self.owners], []
        while ancestors.any():
            tables.append(self._keep(ancestors))
            ancestors = ancestors[ancestors]
        return tables

    @cached_property
    def _descendants(self) -> list[tuple[int, Tensor]]:
        """For each table of `_ancestors`: where `back_up` starts, and the table from there on.

        On a GPU, the sequences without such an ancestor are skipped. They all point to entry 0, and
        one thread would have to add them up.
        """
        starts = np.cumsum(self.level_sizes).tolist()
        firsts = [starts[2**k] * (self.device != CPU) for k in range(len(self._ancestors))]
        with plain_tensors():
            return [(n, own[n:]) for n, own in zip(firsts, self._ancestors, strict=True)]

    @cached_property
    def _constants(self) -> dict[Any, Any]:
        return {}

    def _shares(self, dtype: torch.dtype) -> Tensor:
        if dtype not in self._constants:
            with plain_tensors():
                self._constants[dtype] = self.uniform((), dtype)
        return self._constants[dtype]

    @cached_property
    def _wide(self) -> bool:
        return wide.is_wide(self.blocks)

    @cached_property
    def _owners(self) -> Tensor:
        return self._keep(self.owners)

    @cached_property
    def _ties(self) -> Tensor | None:
        return None if self.ties is None else self._keep(self.ties)

    @cached_property
    def lock_tensor(self) -> Tensor | None:
        """`locks` on the device."""
        if self.locks is None:
            return None
        return self._keep(self.locks, in_best_precision([], self.device).dtype)

    def _keep(self, array: np.ndarray, dtype: torch.dtype = torch.int64) -> Tensor:
        """`array` as a tensor on the device, fit to be cached whatever modes the caller has set."""
        with plain_tensors():
            return torch.as_tensor(array, dtype=dtype, device=self.device)


def _rows(tensor: Tensor) -> Tensor:
    """[members, S] in float64."""
    return tensor.detach().double().reshape(-1, tensor.shape[-1])


def _rooted(strategy: Tensor) -> Tensor:
    """`strategy` with a 1 at the empty sequence."""
    return pad(strategy[..., 1:], (1, 0), value=1)


def _pool(values: Tensor, groups: Tensor, size: int) -> Tensor:
    """[..., n] at each entry, the sum over its group. `groups` [n] numbers them below `size`."""
    return take(sum_into(size, groups, values), groups)


def _largest(values: Tensor, groups: Tensor, size: int) -> Tensor:
    floor = values.new_full((*values.shape[:-1], size), -torch.inf)
    return floor.scatter_reduce(-1, groups.expand_as(values), values, "amax")
