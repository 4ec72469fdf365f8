"""How one player's infosets and sequences are numbered.

Shapes: J infosets, S sequences. Sequence 0 is the empty one. The others lie in blocks of equal
depth and equal action count, shallowest first. A block is action-major (`[action, infoset]`), so
sums over actions are dense and vectorise across infosets.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from torchcfr.core import wide
from torchcfr.errors import InputError


@dataclass(frozen=True, eq=False)
class Sequences:
    """The part of a `Treeplex` that needs no tensors."""

    blocks: np.ndarray  # [blocks, 3] depth (from 0), action count, infoset count
    # () -> [J] the sequence that leads to each infoset. A function, so that a huge regular game
    # need not store it until a sweep on tensors asks for it. A list may be given in its place, and
    # is then checked against the blocks.
    find_parents: Callable[[], np.ndarray]
    # [S] the sequence that each one is tied to (itself if none); None with perfect recall.
    ties: np.ndarray | None = None

    # [blocks] the columns of `blocks`
    depths = property(lambda self: self.blocks[:, 0])
    action_counts = property(lambda self: self.blocks[:, 1])
    widths = property(lambda self: self.blocks[:, 2])

    def __post_init__(self) -> None:
        if not callable(self.find_parents):
            parents = np.array(self.find_parents, np.int64)
            object.__setattr__(self, "blocks", np.array(self.blocks, np.int64).reshape(-1, 3))
            object.__setattr__(self, "find_parents", partial(np.asarray, parents))
            self._check(parents)

    @cached_property
    def num_infosets(self) -> int:
        return int(self.widths.sum())

    @cached_property
    def num_sequences(self) -> int:
        return 1 + int(self.action_counts @ self.widths)

    @cached_property
    def num_roots(self) -> int:
        """How many infosets have no earlier move of this player."""
        return int(self.widths[self.depths == 0].sum())

    @cached_property
    def block_starts(self) -> np.ndarray:
        """[blocks, 2] the first sequence and the first infoset of each block."""
        sizes = np.stack([self.action_counts * self.widths, self.widths], axis=1)
        return sizes.cumsum(0) - sizes + [1, 0]

    # [blocks] the columns of `block_starts`
    sequence_starts = property(lambda self: self.block_starts[:, 0])
    infoset_starts = property(lambda self: self.block_starts[:, 1])

    @property
    def first_sequences(self) -> np.ndarray:
        """[J] the sequence of each infoset's first action."""
        sequences, infosets = self.block_starts.T
        return np.arange(self.num_infosets) + (sequences - infosets).repeat(self.widths)

    def parent_runs(self) -> tuple[int, np.ndarray]:
        """The parents in a compact form: a length n, and the parent of every n-th infoset.

        Below the first depth, each run of n infosets has n consecutive sequences as parents, and
        two runs have the same parents or none in common. A subclass that knows of long runs
        overrides this to save memory.
        """
        return 1, self.find_parents()

    def sequences_of(self, infoset: int) -> range:
        """The sequences of one infoset, in the order of its actions."""
        block = np.searchsorted(self.widths.cumsum(), infoset, side="right")
        _, actions, width = self.blocks[block].tolist()
        sequence, first = self.block_starts[block].tolist()
        return range(sequence + infoset - first, sequence + actions * width, width)

    def infosets_of(self, sequences: np.ndarray) -> np.ndarray:
        """`owners[sequences]`, without making the array of all owners."""
        block = np.searchsorted(self.sequence_starts, sequences, side="right") - 1
        within = (sequences - self.sequence_starts[block]) % self.widths[block]
        return np.where(sequences > 0, self.infoset_starts[block] + within, self.num_infosets)

    def infoset_sequences(self) -> Iterator[range]:
        """`sequences_of` each infoset in turn."""
        start = 1
        for _, actions, width in self.blocks.tolist():
            end = start + actions * width
            yield from (range(first, end, width) for first in range(start, start + width))
            start = end

    def distinct_infosets(self) -> Iterator[tuple[int, range]]:
        """Each infoset's number and sequences. Of those that are tied, only the first comes."""
        for index, span in enumerate(self.infoset_sequences()):
            if self.ties is None or self.ties[span.start] == span.start:
                yield index, span

    @cached_property
    def owners(self) -> np.ndarray:
        """[S] the infoset of each sequence. The empty sequence has one of its own, J."""
        wide.check_index(self.num_sequences)
        tiles = [
            np.tile(np.arange(first, first + width), actions)
            for (_, actions, width), (_, first) in zip(self.blocks, self.block_starts, strict=True)
        ]
        return np.concatenate([[self.num_infosets], *tiles])

    @cached_property
    def shapes(self) -> list[list[tuple[int, int]]]:
        """For each depth, the action count and the infoset count of each of its blocks."""
        shapes: list[list[tuple[int, int]]] = [[] for _ in self.level_sizes[1:]]
        for depth, actions, width in self.blocks.tolist():
            shapes[depth].append((actions, width))
        return shapes

    @cached_property
    def level_sizes(self) -> list[int]:
        """The number of sequences at each depth, after a 1 for the empty sequence."""
        depths, actions, widths = self.blocks.T
        return [1, *np.bincount(depths, actions * widths).astype(np.int64).tolist()]

    def _check(self, parents: np.ndarray) -> None:
        """Refuse blocks and parents that form no treeplex: the sweeps would be silently wrong."""
        if (self.blocks[:, 1:] < 1).any() or (np.diff(self.depths) < 0).any():
            raise InputError(
                "A block is (depth, actions, infosets), with at least one action and one infoset. "
                "List the blocks by depth, from 0."
            )
        if parents.shape != (self.num_infosets,):
            raise InputError(
                f"The blocks have {self.num_infosets:,} infosets, and the parents have the shape "
                f"{list(parents.shape)}. Give one sequence for each infoset."
            )
        if ((parents < 0) | (parents >= self.num_sequences)).any():
            raise InputError(
                f"A parent is no sequence. Number them from 0 to {self.num_sequences - 1:,}, with "
                "0 for an infoset before which the player has not moved."
            )
        depths = self.depths.repeat(self.widths)
        moves = np.append(depths + 1, 0)[self.infosets_of(parents)]
        if (moves != depths).any():
            infoset = np.argmax(moves != depths)
            raise InputError(
                f"Infoset {infoset} is in a block of depth {depths[infoset]}, but its parent "
                f"{parents[infoset]} is a sequence of {moves[infoset]} move(s). Make those equal."
            )


def blocks_of(depths: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Blocks for infosets that are sorted by depth and action count."""
    starts = np.flatnonzero(np.diff(depths, prepend=-1) | np.diff(actions, prepend=-1))
    counts = np.diff(starts, append=len(depths))
    return np.stack([depths[starts], actions[starts], counts], axis=1)
