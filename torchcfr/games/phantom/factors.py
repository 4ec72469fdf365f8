"""The payoff of a phantom game as a sum of small terms, u U M Vᵀ.

Each play is cut after a few turns, at a *position*, into an *opening* and an *ending*. Any opening
of a position goes with any ending. A player reaches the position by several lists of tries, its
*lanes*. There is a term for each ending, whose payoff is u:

1. M says which two lanes *meet* in an opening, whatever the ending. Many positions have the same.
2. U and V give each lane a list of sequences, whatever the opening. Lanes with one view form a
   *part*. Their sequences are adjacent, so they share one list, of *rows* with a sequence for each.

A play that is over before the cut has a position too, with one empty ending.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from tqdm import trange

from torchcfr.core.tree import ranks_within, spans
from torchcfr.games.phantom.infosets import Infosets
from torchcfr.games.phantom.plays import Ply, Tracks, follow, grow, leaves

CHUNK = 32  # positions whose endings are listed at once
GROUP = 64  # the most endings in a group
BLOCK = 32  # lanes in one word of `Factor.masks`
FIRST_WINS, DRAW, SECOND_WINS = range(3)


class Endings(NamedTuple):
    """What the players share. An array of bounds says where each item's members start and end.

    The endings of a *group* have one outcome, and each player has the same stones in them before
    the own last turn. So they share a few rows, which stay in the cache.
    """

    matrices: np.ndarray  # [endings] the number of its M
    groups: np.ndarray  # [groups + 1] bounds
    outcomes: np.ndarray  # [groups] FIRST_WINS, DRAW or SECOND_WINS


class Factor(NamedTuple):
    """One player's U or V, and M from that player's side. An *entry* is a row in one list."""

    entries: np.ndarray  # [groups + 1] bounds in the next three
    endings: np.ndarray  # [entries] counted within their group
    lanes: np.ndarray  # [entries] the first of the part, counted within its position
    rows: np.ndarray  # [entries] their numbers
    # [rows] the first sequence. If the player makes no move in the ending, the sequences are those
    # of the lanes, which are not adjacent; then it is ~i, for those from heads[i].
    starts: np.ndarray
    lengths: np.ndarray  # [rows]
    heads: np.ndarray  # [heads] the last sequence of each lane of each view
    widths: np.ndarray  # [matrices] the player's number of lanes
    masks: np.ndarray  # of each M [own blocks, opposing lanes], a bit for each lane that is met
    mask_bounds: np.ndarray  # [matrices + 1]
    # Groups with the same stones of this player form a task. No two tasks share a row.
    tasks: np.ndarray  # [tasks + 1] bounds in `order`
    order: np.ndarray  # [groups]


class Factors(NamedTuple):
    endings: Endings
    players: tuple[Factor, Factor]
    meetings: list[np.ndarray]  # each distinct M, as [first player's lanes, second's] truth values
    width: int  # each row's length is a multiple of it


class _Openings(NamedTuple):
    """One player's ways to the positions."""

    lists: np.ndarray  # [openings + 1] bounds in `lanes`
    lanes: np.ndarray  # counted within their position
    widths: np.ndarray  # [positions] their number of lanes
    heads: np.ndarray
    parts: Tracks  # the first lane of each; its play is its position
    part_lanes: np.ndarray  # [parts] that lane's number
    part_lengths: np.ndarray  # [parts]
    lengths: np.ndarray  # [sequences + heads] of the row with each start, or 0; `_end` fills it


class _Entries(NamedTuple):
    """One player's, ending by ending."""

    counts: np.ndarray  # [endings]
    starts: np.ndarray  # [entries] of their rows
    lanes: np.ndarray  # [entries]


def factorise(players: tuple[Infosets, Infosets]) -> Factors:
    """The factors at the cut for which the `players` were laid out."""
    board, cut = players[0].board, players[0].cut
    # Three tries that place stones come in 3! orders. Only the first try of a game cannot fail.
    width = 6 if cut >= 6 + board.abrupt else 1
    turns = grow(board, np.zeros((2, 1), np.int64), 0, cut)
    _, numbers, stones, _ = leaves(turns)
    keys = (numbers << board.cells | stones[0]) << board.cells | stones[1]
    _, examples, positions = np.unique(keys, return_index=True, return_inverse=True)
    stones = stones[:, examples]
    openings = [_open(infosets, turns, positions, stones, width) for infosets in players]
    matrices, meetings = _meet(openings, _bounds(np.bincount(positions)))

    chunks, entries = [], ([], [])  # type: ignore[var-annotated]
    for first in trange(0, len(examples), CHUNK, desc="Factorising", delay=3, mininterval=1):
        turns = grow(board, stones[:, first : first + CHUNK], cut)
        roots, _, final, earlier = leaves(turns)
        results = DRAW - board.wins[0, final[0]] + board.wins[1, final[1]]
        chunks.append(np.vstack([matrices[first + roots], results, earlier]).astype(np.int16))
        for infosets, opening, own in zip(players, openings, entries, strict=True):
            own.append(_end(infosets, turns, opening, first))
    table = np.hstack(chunks)
    order = np.lexsort(table)
    matrices, keys = table[0, order], table[1:, order]
    sizes = np.diff(np.flatnonzero(np.diff(keys, prepend=-1, append=-1).any(0)))
    ranks = (spans(np.zeros_like(sizes), sizes) % GROUP).astype(np.int8)
    groups = np.append(np.flatnonzero(ranks == 0), len(ranks))
    outcomes, *task_stones = (own[groups[:-1]] for own in keys)

    def factor(player: int) -> Factor:
        opening = openings[player]
        counts, lanes, rows, starts, lengths = _sort(entries[player], order, opening)
        bounds = _bounds(counts)[groups]
        return Factor(
            bounds,
            ranks.repeat(counts),
            lanes,
            rows,
            starts,
            lengths,
            opening.heads,
            *_pack([matrix.T if player else matrix for matrix in meetings]),
            *_tasks(task_stones[player], np.diff(bounds)),
        )

    return Factors(Endings(matrices, groups, outcomes), (factor(0), factor(1)), meetings, width)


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
    bounds = _bounds(lengths := sizes[part_views].astype(np.int16))
    position_bounds = bounds[_bounds(np.bincount(part_positions))]
    part_lanes = (bounds[:-1] - position_bounds[part_positions]).astype(np.int16)
    firsts = tracks.take(distinct[ranks == 0][part_views])._replace(
        plays=part_positions, origins=np.arange(len(pairs)), sequences=~view_heads[part_views]
    )
    # Number the openings position by position.
    openings = (_bounds(np.bincount(positions))[positions] + ranks_within(positions))[tracks.plays]
    lanes = (part_lanes[parts] + ranks[numbers])[np.argsort(openings, kind="stable")]
    lists, widths = _bounds(np.bincount(openings)), np.diff(position_bounds)
    row_lengths = np.zeros(infosets.treeplex.num_sequences + len(heads), np.int16)
    return _Openings(lists, lanes, widths, heads, firsts, part_lanes, lengths, row_lengths)


def _meet(sides: Sequence[_Openings], bounds: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """[positions] the number of each one's M, and those matrices. `bounds` are in the openings."""
    found: dict[tuple[bytes, ...], int] = {}
    numbers: list[int] = []
    meetings: list[np.ndarray] = []
    for position in range(len(bounds) - 1):
        lists = [side.lists[bounds[position] : bounds[position + 1] + 1] for side in sides]
        counts = [np.diff(own) for own in lists]
        lanes = [side.lanes[own[0] : own[-1]] for side, own in zip(sides, lists, strict=True)]
        numbers.append(found.setdefault(tuple(own.tobytes() for own in counts + lanes), len(found)))
        if len(found) > len(meetings):
            # Two lanes fix an opening, so they meet at most once.
            firsts, pairs = (own.repeat(counts[0]) for own in (lists[1][:-1], counts[1]))
            meetings.append(np.zeros([side.widths[position] for side in sides], bool))
            meetings[-1][lanes[0].repeat(pairs), sides[1].lanes[spans(firsts, pairs)]] = True
    return np.array(numbers), meetings


def _end(infosets: Infosets, turns: list[Ply], opening: _Openings, first: int) -> _Entries:
    """A player's entries in the positions from `first` on."""
    parts = opening.parts
    parts = parts.take((parts.plays >= first) & (parts.plays < first + CHUNK))
    tracks = follow(infosets, turns, parts._replace(plays=parts.plays - first))
    order = np.argsort(tracks.plays, kind="stable")
    starts, origins = tracks.sequences[order], tracks.origins[order]
    opening.lengths[starts] = opening.part_lengths[origins]
    counts = np.bincount(tracks.plays).astype(np.int16)
    return _Entries(counts, starts.astype(np.int32), opening.part_lanes[origins])


def _sort(chunks: list[_Entries], order: np.ndarray, opening: _Openings) -> tuple[np.ndarray, ...]:
    """With the endings in this `order`: their counts, and a factor's `lanes` to `lengths`.

    It uses up the `chunks` one at a time, since an index of all entries would take gigabytes.
    """
    counts = np.concatenate([chunk.counts for chunk in chunks])[order]
    firsts, size = np.empty_like(order), len(opening.lengths)
    firsts[order] = _bounds(counts)[:-1]
    numbers = np.cumsum(opening.lengths > 0, dtype=np.int32) - 1
    lanes, rows = np.empty(counts.sum(), np.int16), np.empty(counts.sum(), np.int32)
    while chunks:
        chunk = chunks.pop()
        firsts, own = np.split(firsts, [-len(chunk.counts)])
        places = spans(own, chunk.counts)
        lanes[places], rows[places] = chunk.lanes, numbers[chunk.starts]
    starts = np.flatnonzero(opening.lengths).astype(np.int32)
    starts[starts >= size - len(opening.heads)] -= size
    return counts, lanes, rows, starts, opening.lengths[starts]


def _pack(meetings: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A factor's `widths`, `masks` and `mask_bounds`, from matrices [own lanes, opposing lanes]."""
    masks = []
    for matrix in meetings:
        padded = np.zeros((matrix.shape[1], -(-len(matrix) // BLOCK) * BLOCK), bool)
        padded[:, : len(matrix)] = matrix.T
        masks.append(np.packbits(padded, axis=1, bitorder="little").view("<i4").T)
    widths, sizes = np.array([*map(len, meetings)]), np.array([own.size for own in masks])
    return widths, np.concatenate(masks, None), _bounds(sizes)


def _tasks(stones: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The longest come first, so that the threads finish together."""
    order = np.lexsort((stones, -np.bincount(stones, work)[stones]))
    return np.flatnonzero(np.diff(stones[order], prepend=-1, append=-1)), order


def _bounds(counts: np.ndarray) -> np.ndarray:
    return np.append(0, counts.cumsum())
