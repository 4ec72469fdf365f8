"""A treeplex in tiles, and the phase that runs a program at each of its infosets.

A *tile* is some neighbouring infosets of one block, and one task. Each depth is a round. Every
array is [B, S], and what an infoset passes up lies at its first action.

An infoset finds its parent, and a sequence its children, through a *link*, which serves a whole row
of a tile: −1 for none; n ≥ 0 if lane k has the sequence n + k, as most do in a large game; or
−2 − n if lane k has `listed[n + k]`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcfr.compiler.programs import ABOVE
from torchcfr.compiler.tracing import Program
from torchcfr.compiler.triton import render
from torchcfr.core.tree import spans
from torchcfr.core.treeplex import Treeplex
from torchcfr.engines.triton.launch import ELEMENTS, Phase, power_of_2, table, warps_for

# Where an input or an output lies.
ACTIONS = tl.constexpr(0)  # at each action
STRATEGY = tl.constexpr(1)  # likewise, but that of an only action is known to be 1
FIRST = tl.constexpr(2)  # at the first action
PARENT = tl.constexpr(3)
CHILDREN = tl.constexpr(4)  # which are added up
VALUES = tl.constexpr(5)  # the children and the utility
SHARED = tl.constexpr(6)  # one number for all
# The columns of `Tiles.table`.
START, STRIDE, HEIGHT, WIDTH, UP, DOWN, FANOUT, COLUMNS = map(tl.constexpr, range(8))


class Tiles(NamedTuple):
    # [tiles, COLUMNS] the first sequence, the stride, the numbers of actions and of infosets, the
    # link to the parents, the first of the links to the children, and how many each action has.
    # The first tile is the empty sequence, and has no actions.
    table: Tensor
    links: Tensor
    listed: Tensor
    depths: list[int]  # [depths + 1] the first tile of each
    elements: int  # of a block
    heights: tuple[int, ...]  # those that its blocks have

    def inner(self) -> "Tiles":
        """Without the tiles that have no children."""
        return self.only((self.table[:, -1] > 0).numpy(force=True))

    def only(self, kept: np.ndarray) -> "Tiles":
        """Those for which `kept` [tiles] holds."""
        depths = np.unique(np.append(0, kept.cumsum())[self.depths]).tolist()
        return self._replace(
            table=table(self.table.numpy(force=True)[kept], self.table.device), depths=depths
        )


class Port(NamedTuple):
    array: Any
    kind: Any


class Sweep(NamedTuple):
    function: Any
    tiles: Any
    links: Any
    listed: Any
    last: Any  # the tile of the first task if it goes up, and otherwise 0
    sequences: Any
    program: Any
    inputs: Any  # of `Port`
    outputs: Any
    utility: Any  # which the values from below are added to
    averages: Any  # the array whose empty sequence is to be updated, or no array
    elements: Any
    heights: Any


@triton.jit
def sweep_tile(job: Sweep, member: tl.tensor, task: tl.tensor, row: tl.tensor) -> None:
    tile = job.tiles + tl.abs(job.last - task) * COLUMNS
    actions, shift = tl.load(tile + HEIGHT), member * job.sequences
    for shape in tl.static_range(len(job.heights)):
        if (actions <= job.heights[shape]) & (2 * actions > job.heights[shape]):
            sweep_block(
                job, tile, shift, row, job.heights[shape], job.elements // job.heights[shape]
            )
    for k in tl.static_range(len(job.averages)):
        if actions == 0:
            before = tl.load(job.averages[k] + shift)
            tl.debug_barrier()
            tl.store(job.averages[k] + shift, before * tl.load(row) + 1)


@triton.jit
def sweep_block(
    job: Sweep,
    tile: tl.tensor,
    shift: tl.tensor,
    row: tl.tensor,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    action, lane = tl.arange(0, height)[:, None], tl.arange(0, width)[None, :]
    actions, present = tl.load(tile + HEIGHT), lane < tl.load(tile + WIDTH)
    first = tl.load(tile + START) + lane
    sequence, live = first + action * tl.load(tile + STRIDE), present & (action < actions)
    inputs = ()  # type: tuple[Any, ...]
    for k in tl.static_range(len(job.inputs)):
        inputs += (
            read(job, job.inputs[k], tile, shift, (action, lane, first, sequence), present, live),
        )
    outputs = job.program(inputs, live, actions, row)
    tl.debug_barrier()  # several threads may read what one of them is about to replace
    for k in tl.static_range(len(job.outputs)):
        if job.outputs[k].kind == FIRST:
            tl.store(job.outputs[k].array + shift + first, outputs[k], present)
        elif job.outputs[k].kind != STRATEGY or height > 1:
            tl.store(job.outputs[k].array + shift + sequence, outputs[k], live)


@triton.jit
def read(
    job: Sweep,
    port: Port,
    tile: tl.tensor,
    shift: tl.tensor,
    places: tl.tuple,
    present: tl.tensor,
    live: tl.tensor,
) -> tl.tensor:
    action, lane, first, sequence = places
    array = port.array + shift
    if port.kind == SHARED:
        value = tl.load(port.array)
    elif port.kind == FIRST:
        value = tl.load(array + first, present, 0)
    elif port.kind == PARENT:
        parent = follow(job, tl.load(tile + UP), lane, present)
        value = tl.load(array + parent, parent >= 0, 1)
    elif port.kind == STRATEGY and live.shape[0] == 1:
        value = tl.full(live.shape, 1, array.dtype.element_ty)
    elif port.kind == ACTIONS or port.kind == STRATEGY:
        value = tl.load(array + sequence, live, 0)
    else:
        value = tl.zeros(live.shape, array.dtype.element_ty)
        if port.kind == VALUES:
            value = tl.load(job.utility + shift + sequence, live, 0)
        actions, links, left = (
            tl.load(tile + HEIGHT),
            job.links + tl.load(tile + DOWN),
            tl.load(tile + FANOUT),
        )
        while left > 0:
            child = follow(job, tl.load(links + action, action < actions, -1), lane, present)
            value += tl.load(array + child, child >= 0, 0)
            links, left = links + actions, left - 1
    return value


@triton.jit
def follow(job: Sweep, link: tl.tensor, lane: tl.tensor, present: tl.tensor) -> tl.tensor:
    """Each lane's sequence, or −1."""
    link, lane = tl.broadcast(link, lane)  # Triton 3.9 interprets a scalar's comparison wrongly
    listed = tl.load(job.listed + (lane - 2 - link), present & (link < -1), -1)
    return tl.where(present & (link >= 0), link + lane, listed)


def sweep(
    tiles: Tiles,
    program: Program,
    arrays: Mapping[str, Tensor],
    dtype: torch.dtype,
    up: bool,
    average: Tensor | None = None,
) -> Phase:
    """`arrays` has each input and output by name. With `up`, the deepest tiles come first.

    The input "reach" is read from the sequences at the parents, and one that the program passes
    values up to, from those outputs at the children.
    """
    function = render(program, str(dtype).removeprefix("torch."))

    def source(name: str, wide: bool) -> Port:
        if ABOVE + name in function.outputs:
            return Port(arrays[ABOVE + name], VALUES if name == "values" else CHILDREN)
        kinds = {"tremble": SHARED, "reach": PARENT, "strategy": STRATEGY}
        return Port(arrays[name], kinds.get(name, ACTIONS if wide else FIRST))

    def target(name: str) -> Port:
        kind = STRATEGY if name == "strategy" else ACTIONS
        return Port(arrays[name], FIRST if name.startswith(ABOVE) else kind)

    count = tiles.depths[-1]
    job = Sweep(
        sweep_tile,
        *tiles[:3],
        last=(count - 1) * up,
        sequences=arrays["earned"].shape[-1],
        program=function.code,
        inputs=tuple(source(*each) for each in function.inputs),
        outputs=tuple(map(target, function.outputs)),
        utility=arrays["earned"],
        averages=() if average is None else (average,),
        elements=tl.constexpr(tiles.elements),
        heights=tuple(map(tl.constexpr, tiles.heights)),
    )
    rounds = [count - first for first in reversed(tiles.depths)] if up else tiles.depths
    return Phase(job, rounds, warps_for(tiles.elements))


_known: WeakKeyDictionary[Treeplex, Tiles] = WeakKeyDictionary()


def tiles_of(treeplex: Treeplex) -> Tiles:
    """They are made once, and last as long as the treeplex."""
    if treeplex not in _known:
        _known[treeplex] = _cut(treeplex)
    return _known[treeplex]


def _cut(treeplex: Treeplex) -> Tiles:
    depths, actions, widths = treeplex.blocks.astype(np.int64).T
    heights = np.array(list(map(power_of_2, actions)), np.int64)
    elements = min(ELEMENTS, power_of_2((heights * widths).max(initial=32)))
    lanes = elements // heights  # [blocks] of a tile
    counts = -(-widths // lanes)
    block, firsts = np.arange(len(counts)).repeat(counts), counts.cumsum() - counts
    offsets = spans(np.zeros_like(counts), counts) * lanes[block]
    sizes = np.minimum(lanes[block], widths[block] - offsets)  # [tiles] their infosets

    # Each infoset below the first depth has a link to its parent.
    roots = treeplex.num_roots
    parents, children = treeplex.find_parents()[roots:], treeplex.first_sequences[roots:]
    places = np.arange(len(sizes)).repeat(sizes)[roots:], spans(sizes * 0, sizes)[roots:]
    up, listed = _link(*places, parents, sizes, 0)

    # And its parent has one to it: the first of that action's, or the second, by its rank.
    order = parents.argsort(kind="stable")
    parents, children = parents[order], children[order]
    rank = np.arange(len(parents)) - np.searchsorted(parents, parents)
    home = (
        np.searchsorted(treeplex.sequence_starts, parents, side="right") - 1
    )  # the parent's block
    action, infoset = np.divmod(parents - treeplex.sequence_starts[home], widths[home])
    tile, lane = firsts[home] + infoset // lanes[home], infoset % lanes[home]
    most = np.zeros_like(sizes)
    np.maximum.at(most, tile, rank + 1)
    links = most * actions[block]
    starts = links.cumsum() - links
    link = starts[tile] + rank * actions[home] + action
    down, more = _link(link, lane, children, sizes.repeat(links), len(listed))

    sequences = treeplex.sequence_starts[block] + offsets
    rows = np.stack([sequences, widths[block], actions[block], sizes, up, starts, most], axis=1)
    arrays = np.pad(rows, ((1, 0), (0, 0))), down, np.concatenate([listed, more])
    bounds = [0, *(1 + np.bincount(depths[block], minlength=1).cumsum()).tolist()]
    tables = (table(array, treeplex.device) for array in arrays)
    return Tiles._make((*tables, bounds, elements, tuple(np.unique(heights).tolist())))


def _link(
    link: np.ndarray, lane: np.ndarray, sequence: np.ndarray, sizes: np.ndarray, used: int
) -> tuple[np.ndarray, np.ndarray]:
    """Links of so many lanes, where each `lane` of a `link` has a `sequence`.

    Returns them, and their part of `listed`, which follows what is `used` of it.
    """
    bases = np.full(len(sizes), -1)
    bases[link] = sequence - lane
    agree = np.bincount(link[bases[link] == sequence - lane], minlength=len(sizes))
    irregular = (agree > 0) & (agree < sizes)
    lengths = sizes * irregular
    starts, listed, apart = lengths.cumsum() - lengths, np.full(lengths.sum(), -1), irregular[link]
    listed[starts[link[apart]] + lane[apart]] = sequence[apart]
    return np.where(irregular, -2 - used - starts, bases), listed
