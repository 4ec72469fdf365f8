"""The payoff of a phantom game as A = U diag(u) Vᵀ, with U and V in two stages each.

U and V have a column for each play, and are far too large to store in the abrupt rules. So each
play is cut after a few turns, at a *position*, into an *opening* and an *ending*. Any opening of a
position goes with any ending. A player reaches the position by several lists of tries, its *lanes*:

1. An opening has a list of lanes, whatever the ending.
2. A lane and an ending have a list of sequences, whatever the opening. Lanes with one view form a
   *part*. Their sequences are adjacent, so they share one list, of rows with an entry for each.

A play that is over before the cut has a position too, with one empty ending.
"""

from typing import NamedTuple

import numpy as np
from tqdm import trange

from torchcfr.core.tree import ranks_within
from torchcfr.games.phantom.infosets import Infosets
from torchcfr.games.phantom.plays import Ply, Tracks, follow, grow, leaves

CHUNK = 32  # positions whose endings are listed at once
HEADS = 4096  # about this many are added to their sequences by one thread
FIRST_WINS, DRAW, SECOND_WINS = range(3)


class Plays(NamedTuple):
    """What the players share. An array of bounds says where each item's members start and end."""

    openings: np.ndarray  # [positions + 1] bounds
    endings: np.ndarray  # [positions + 1] bounds
    outcomes: np.ndarray  # [endings] FIRST_WINS, DRAW or SECOND_WINS


class Factor(NamedTuple):
    """One player's U or V."""

    lists: np.ndarray  # [openings + 1] bounds in `lanes`
    lanes: np.ndarray  # [entries] counted within their position
    parts: np.ndarray  # [positions + 1] bounds
    part_lanes: np.ndarray  # [parts + 1] bounds
    part_rows: np.ndarray  # [parts + 1] bounds in `rows` and `endings`
    # [rows] the first sequence. If the player makes no move in the ending, the sequences are those
    # of the lanes, which are not adjacent; then it is ~i, for those from heads[i].
    rows: np.ndarray
    endings: np.ndarray  # [rows] counted within their position
    heads: np.ndarray  # [heads] the last sequence of each lane of each view
    # Positions with the same stones of this player form a task. No two tasks share a row.
    tasks: np.ndarray  # [tasks + 1] bounds in `order`
    order: np.ndarray  # [positions]
    head_order: np.ndarray  # [heads] by their sequence
    head_groups: np.ndarray  # [groups + 1] bounds in that; no two groups share a sequence


class Factors(NamedTuple):
    plays: Plays
    players: tuple[Factor, Factor]
    width: int  # each part's lanes are a multiple of it


class _Openings(NamedTuple):
    """A factor without its endings."""

    lists: np.ndarray
    lanes: np.ndarray
    part_lanes: np.ndarray
    heads: np.ndarray
    starts: Tracks  # one for each part; its play is its position


def factorise(players: tuple[Infosets, Infosets]) -> Factors:
    """The factors at the cut for which the `players` were laid out."""
    board, cut = players[0].board, players[0].cut
    # Three tries that place stones come in 3! orders. Only the first try of a game cannot fail.
    width = 6 if cut >= 6 + board.abrupt else 1
    turns = grow(board, np.zeros((2, 1), np.int64), 0, cut)
    _, numbers, stones = leaves(turns)
    keys = (numbers << board.cells | stones[0]) << board.cells | stones[1]
    _, examples, positions = np.unique(keys, return_index=True, return_inverse=True)
    stones = stones[:, examples]
    openings = [_open(infosets, turns, positions, stones, width) for infosets in players]

    endings, outcomes, pieces = [], [], ([], [])  # type: ignore[var-annotated]
    for first in trange(0, len(examples), CHUNK, desc="Factorising", delay=3, mininterval=1):
        turns = grow(board, stones[:, first : first + CHUNK], cut)
        roots, _, final = leaves(turns)
        endings.append(np.bincount(roots))
        results = DRAW - board.wins[0, final[0]] + board.wins[1, final[1]]
        outcomes.append(results[np.argsort(roots, kind="stable")].astype(np.int8))
        for infosets, opening, piece in zip(players, openings, pieces, strict=True):
            piece.append(_end(infosets, turns, ranks_within(roots), opening.starts, first))

    def factor(player: int) -> Factor:
        lists, lanes, part_lanes, heads, starts = openings[player]
        counts, rows, places = map(np.concatenate, zip(*pieces[player], strict=True))
        parts, part_rows = _bounds(np.bincount(starts.plays)), _bounds(counts)
        work = np.bincount(starts.plays, counts * np.diff(part_lanes))
        shares = *_tasks(stones[player], work), *_groups(heads)
        return Factor(lists, lanes, parts, part_lanes, part_rows, rows, places, heads, *shares)

    plays = Plays(
        _bounds(np.bincount(positions)), _bounds(np.concatenate(endings)), np.concatenate(outcomes)
    )
    return Factors(plays, (factor(0), factor(1)), width)


def _open(
    infosets: Infosets, turns: list[Ply], positions: np.ndarray, stones: np.ndarray, width: int
) -> _Openings:
    """A player's lanes in the openings, each of which ends in one of the `positions`."""
    tracks = follow(infosets, turns, Tracks(*np.zeros((5, 1), np.int64)))
    where, bits = positions[tracks.plays], infosets.board.cells
    views = stones[infosets.player, where] << bits | tracks.tried
    views = np.unique(views, return_inverse=True)[1]

    # Within a view, `find_infosets` has put the infosets in the order of these keys.
    keys = np.where(tracks.infosets < 0, tracks.sequences, tracks.infosets)
    _, distinct, numbers = np.unique(views << 32 | keys, return_index=True, return_inverse=True)
    ranks, sizes = ranks_within(views[distinct]), -(-np.bincount(views[distinct]) // width) * width
    view_heads = _bounds(sizes)
    heads = np.zeros(view_heads[-1], np.int64)  # padded with the empty sequence
    heads[view_heads[views[distinct]] + ranks] = tracks.sequences[distinct]

    pairs, parts = np.unique(where << 32 | views, return_inverse=True)
    part_positions, part_views = np.divmod(pairs, 1 << 32)
    part_lanes = _bounds(sizes[part_views])
    first_parts = np.searchsorted(part_positions, where)
    lanes = part_lanes[parts] - part_lanes[first_parts] + ranks[numbers]
    starts = tracks.take(distinct[ranks == 0][part_views])._replace(
        plays=part_positions, origins=np.arange(len(pairs)), sequences=~view_heads[part_views]
    )
    # Number the openings position by position.
    openings = (_bounds(np.bincount(positions))[positions] + ranks_within(positions))[tracks.plays]
    lanes = lanes[np.argsort(openings, kind="stable")].astype(np.int16)
    return _Openings(_bounds(np.bincount(openings)), lanes, part_lanes, heads, starts)


def _end(
    infosets: Infosets, turns: list[Ply], endings: np.ndarray, starts: Tracks, first: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the positions from `first` on: how many rows each part has, the rows, their endings."""
    starts = starts.take((starts.plays >= first) & (starts.plays < first + CHUNK))
    starts = starts._replace(plays=starts.plays - first, origins=np.arange(len(starts.plays)))
    tracks = follow(infosets, turns, starts)
    assert max(endings.max(), len(starts.plays)) < 1 << 15, "the cut is too early"
    order = np.argsort(tracks.origins.astype(np.int16), kind="stable")
    rows, places = tracks.sequences[order], endings[tracks.plays[order]]
    return np.bincount(tracks.origins), rows.astype(np.int32), places.astype(np.int16)


def _tasks(stones: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The longest come first, so that the threads finish together."""
    order = np.lexsort((stones, -np.bincount(stones, work)[stones]))
    return np.flatnonzero(np.diff(stones[order], prepend=-1, append=-1)), order


def _groups(heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(heads, kind="stable")
    firsts = np.unique(np.searchsorted(heads[order], heads[order[::HEADS]]))
    return order, np.append(firsts, len(heads))


def _bounds(counts: np.ndarray) -> np.ndarray:
    return np.append(0, counts.cumsum())
