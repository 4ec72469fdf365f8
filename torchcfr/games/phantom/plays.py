"""The plays of a phantom game: who placed which stone, and which turns were lost.

A play leaves out the cells of the failed tries. Given the play, each player may have tried any
hidden stones of the other, whatever the other tried. So the terminals of a play are all pairs from
two lists of sequences, one for each player.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from torchcfr.core.tree import spans
from torchcfr.games.phantom.board import SIZES, Board
from torchcfr.games.phantom.infosets import Infosets

LOST = -1  # in place of a cell: the turn was lost


class Ply(NamedTuple):
    """The n plays that have lasted one number of turns, and their m continuations."""

    number: int  # of the turns so far
    stones: np.ndarray  # [2, n]
    earlier: np.ndarray  # [2, n] each player's before the own last turn, or those at the root
    roots: np.ndarray  # [n] the position that each began from
    branches: np.ndarray  # [n] how many continuations each has; 0 at a leaf
    cells: np.ndarray  # [m] of each continuation, or LOST


class Tracks(NamedTuple):
    """The n ways in which one player may have gone through some plays."""

    plays: np.ndarray  # [n]
    origins: np.ndarray  # [n] the track that each began as
    tried: np.ndarray  # [n] sets of cells
    sequences: np.ndarray  # [n] the player's last
    infosets: np.ndarray  # [n] the player's next, or -1 if there can be none

    def take(self, index: np.ndarray) -> Self:
        return type(self)(*(field[index] for field in self))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def grow(board: Board, stones: np.ndarray, start: int, stop: int | None = None) -> list[Ply]:
    """All plays from the positions `stones` [2, n] after `start` turns, up to `stop` turns."""
    turns: list[Ply] = []
    roots, earlier = np.arange(stones.shape[1]), stones
    while len(roots):
        number = start + len(turns)
        mover, going = number % 2, ~board.is_over(stones) & (number != stop)
        # The mover has failed at each turn that placed no stone, each time at another cell.
        hidden = SIZES[stones[1 - mover]] - (number // 2 - SIZES[stones[mover]])
        empty = ((stones[0] | stones[1])[:, None] >> np.arange(board.cells) & 1) == 0
        moves = np.column_stack([(hidden > 0) & board.abrupt, empty]) & going[:, None]
        parents, columns = moves.nonzero()
        turns.append(Ply(number, stones, earlier, roots, moves.sum(1), columns + LOST))
        stones, earlier, roots = stones[:, parents], earlier[:, parents], roots[parents]
        earlier[mover] = stones[mover]
        stones[mover] |= 1 << columns >> 1
    return turns


def leaves(turns: list[Ply]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Of the L plays that go no further: `roots` and turns [L], `stones` and `earlier` [2, L]."""
    rows = [
        np.vstack([turn.roots, np.full_like(turn.roots, turn.number), turn.stones, turn.earlier])
        for turn in turns
    ]
    table = np.hstack(rows)[:, np.concatenate([turn.branches == 0 for turn in turns])]
    return table[0], table[1], table[2:4], table[4:]


def follow(infosets: Infosets, turns: list[Ply], tracks: Tracks) -> Tracks:
    """From `tracks` at the roots to all of a player's tracks at the `leaves`."""
    ended, count = [], 0
    for turn in turns:
        is_leaf = turn.branches == 0
        done, tracks = tracks.take(is_leaf[tracks.plays]), tracks.take(~is_leaf[tracks.plays])
        ended.append(done._replace(plays=(count + is_leaf.cumsum() - 1)[done.plays]))
        count += is_leaf.sum()
        if turn.number % 2 == infosets.player:
            tracks = _move(infosets, turn, tracks)
        else:
            tracks = _branch(turn, tracks)
    return Tracks.join(ended)


def _move(infosets: Infosets, turn: Ply, tracks: Tracks) -> Tracks:
    opposing = turn.stones[1 - infosets.player]
    if not infosets.board.abrupt:
        tracks = Tracks.join(list(_retries(infosets, tracks, opposing)))
    tracks = _branch(turn, tracks)
    lost = turn.cells[tracks.plays] == LOST
    failing, placing = tracks.take(lost), tracks.take(~lost)
    failed = _fail(infosets, failing, opposing.repeat(turn.branches))
    return Tracks.join([failed, _try(infosets, placing, turn.cells[placing.plays], fails=False)])


def _branch(turn: Ply, tracks: Tracks) -> Tracks:
    """A copy of each track for each continuation of its play."""
    firsts, counts = turn.branches.cumsum() - turn.branches, turn.branches[tracks.plays]
    copies = Tracks(*(field.repeat(counts) for field in tracks))
    return copies._replace(plays=spans(firsts[tracks.plays], counts))


def _retries(infosets: Infosets, tracks: Tracks, opposing: np.ndarray) -> Iterator[Tracks]:
    """The tracks after 0, 1, 2, ... failed tries."""
    yield tracks
    while len((tracks := _fail(infosets, tracks, opposing)).plays):
        yield tracks


def _fail(infosets: Infosets, tracks: Tracks, opposing: np.ndarray) -> Tracks:
    """Each track goes on to each hidden stone. `opposing` has the other's stones in each play."""
    which, cells = infosets.board.members(opposing[tracks.plays] & ~tracks.tried)
    return _try(infosets, tracks.take(which), cells, fails=True)


def _try(infosets: Infosets, tracks: Tracks, cells: np.ndarray, fails: bool) -> Tracks:
    sequences, following = infosets.step(tracks.infosets, tracks.tried, cells, fails)
    return tracks._replace(tried=tracks.tried | 1 << cells, sequences=sequences, infosets=following)
