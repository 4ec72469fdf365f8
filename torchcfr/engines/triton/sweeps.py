"""The phases that run a program at each infoset of a treeplex, a tile for each task.

Each depth is a round. Every array is [B, S], and what an infoset passes up lies at its first
action. `tiles.py` has the words.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcfr.compiler.programs import ABOVE
from torchcfr.compiler.tracing import Program
from torchcfr.compiler.triton import render
from torchcfr.engines.triton.launch import Phase
from torchcfr.engines.triton.tiles import (
    BITS,
    COLUMNS,
    DOWN,
    ELEMENTS,
    FANOUT,
    HEIGHT,
    START,
    STRIDE,
    UP,
    WIDTH,
    Tiles,
)

# Where an input or an output lies.
ACTIONS = tl.constexpr(0)  # at each action
STRATEGY = tl.constexpr(1)  # likewise, but that of an only action is known to be 1
FIRST = tl.constexpr(2)  # at the first action
PARENT = tl.constexpr(3)
CHILDREN = tl.constexpr(4)  # which are added up
VALUES = tl.constexpr(5)  # the children and the utility
SHARED = tl.constexpr(6)  # one number for all
CROWD = 512  # tiles that fill a GPU


class Pace(NamedTuple):
    """How a round goes about its tiles."""

    per_warp: int  # elements
    unroll: tuple[int, ...]  # the children of an action that are fetched at once, down to 1


# A crowd of tiles is limited by the memory's speed, which takes many threads with few registers to
# reach. A few tiles are limited by the wait for one child after another.
DOWNWARD, CROWDED, SPARSE = Pace(128, (1,)), Pace(128, (2, 1)), Pace(32, (16, 4, 1))


class Port(NamedTuple):
    array: Any
    kind: Any
    replaces: Any = tl.constexpr(-1)  # of an output: the input from the same place, if any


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
    unroll: Any = ()  # of its `Pace`


class Places(NamedTuple):
    """Of each element of a block, which is flat.

    Triton would give each load of two axes a layout of its own, and move what it finds between
    them through shared memory. So only the program sees the axes [action, infoset].
    """

    action: Any
    lane: Any
    first: Any  # the sequence of its infoset's first action
    sequence: Any
    present: Any  # whether its lane has an infoset
    live: Any  # and that has its action


@triton.jit
def sweep_tile(job: Sweep, member: tl.tensor, task: tl.tensor, row: tl.tensor) -> None:
    place, tile = job.tiles + tl.abs(job.last - task) * COLUMNS, ()  # type: tuple[Any, Any]
    for column in tl.static_range(COLUMNS):
        tile += (tl.load(place + column),)
    element, shift = tl.arange(0, job.elements), member * job.sequences
    action, lane = element >> tile[BITS], element & ((1 << tile[BITS]) - 1)
    first, present = tile[START] + lane, lane < tile[WIDTH]
    live = present & (action < tile[HEIGHT])
    at = Places(action, lane, first, first + action * tile[STRIDE], present, live)

    # What the children pass up comes last, so that the other loads are under way meanwhile.
    own, inputs = (), ()  # type: tuple[Any, Any]
    for k in tl.static_range(len(job.inputs)):
        own += (read(job, job.inputs[k], tile, shift, at),)
    for k in tl.static_range(len(job.inputs)):
        if job.inputs[k].kind == CHILDREN or job.inputs[k].kind == VALUES:
            inputs += (add_children(job, job.inputs[k].array + shift, tile, at, own[k]),)
        else:
            inputs += (own[k],)
    tl.debug_barrier()  # several threads may read what one of them is about to replace

    for k in tl.static_range(len(job.heights)):
        if job.heights[k] << tile[BITS] == job.elements:
            run_program(job, inputs, tile[HEIGHT], shift, at, row, job.heights[k])
    for k in tl.static_range(len(job.averages)):
        if tile[HEIGHT] == 0:
            before = tl.load(job.averages[k] + shift)
            tl.debug_barrier()
            tl.store(job.averages[k] + shift, before * tl.load(row) + 1)


@triton.jit
def run_program(
    job: Sweep,
    inputs: tl.tuple,
    actions: tl.tensor,
    shift: tl.tensor,
    at: Places,
    row: tl.tensor,
    height: tl.constexpr,
) -> None:
    """Call it on blocks of this height, and store its outputs."""
    live, blocks = at.live.reshape(height, job.elements // height), ()  # type: tuple[Any, Any]
    for k in tl.static_range(len(inputs)):
        blocks += (inputs[k] if job.inputs[k].kind == SHARED else inputs[k].reshape(live.shape),)
    outputs = job.program(blocks, live, actions, row)
    for k in tl.static_range(len(outputs)):
        array = job.outputs[k].array + shift
        value = tl.broadcast(outputs[k], live)[0].reshape(job.elements)
        stored = at.live & (at.action == 0) if job.outputs[k].kind == FIRST else at.live
        if job.outputs[k].replaces >= 0:  # many regrets stay 0, and many strategies pure
            stored &= value != inputs[job.outputs[k].replaces]
        tl.store(array + at.sequence, value, stored)


@triton.jit
def read(job: Sweep, port: Port, tile: tl.tuple, shift: tl.tensor, at: Places) -> tl.tensor:
    """An input, without what the children add to it."""
    array = port.array + shift
    if port.kind == SHARED:
        value = tl.load(port.array)
    elif port.kind == FIRST:
        value = tl.load(array + at.first, at.present, 0)
    elif port.kind == PARENT:
        parent = follow(job, tl.where(at.present, tile[UP], -1), at.lane)
        value = tl.load(array + parent, parent >= 0, 1)
    elif port.kind == STRATEGY:
        only = at.live & (at.action * 0 + tile[HEIGHT] == 1)
        value = tl.load(array + at.sequence, at.live & ~only, only.to(array.dtype.element_ty))
    elif port.kind == CHILDREN:
        value = tl.zeros(at.live.shape, array.dtype.element_ty)
    elif port.kind == VALUES:
        value = tl.load(job.utility + shift + at.sequence, at.live, 0)
    else:
        value = tl.load(array + at.sequence, at.live, 0)
    return value


@triton.jit
def add_children(
    job: Sweep, array: tl.tensor, tile: tl.tuple, at: Places, total: tl.tensor
) -> tl.tensor:
    """`total` plus what each action's children have in `array`, in their order."""
    left, end = tile[FANOUT], tile[DOWN] + tile[FANOUT] * tile[HEIGHT]
    link = tl.where(at.live, tile[DOWN] + at.action, end)
    for size in tl.static_range(len(job.unroll)):
        while left > job.unroll[size] // 2:
            children = ()  # type: tuple[Any, ...]
            for _ in tl.static_range(job.unroll[size]):
                children += (follow(job, tl.load(job.links + link, link < end, -1), at.lane),)
                link += tile[HEIGHT]
            for k in tl.static_range(job.unroll[size]):
                total += tl.load(array + children[k], children[k] >= 0, 0)
            left -= job.unroll[size]
    return total


@triton.jit
def follow(job: Sweep, link: tl.tensor, lane: tl.tensor) -> tl.tensor:
    """Each lane's sequence, or −1."""
    listed = tl.load(job.listed + (lane - 2 - link), link < -1, -1)
    return tl.where(link >= 0, link + lane, listed)


def sweep(
    tiles: Tiles,
    program: Program,
    arrays: Mapping[str, Tensor],
    dtype: torch.dtype,
    up: bool,
    average: Tensor | None = None,
) -> list[Phase]:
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
        if (name, True) in function.inputs:
            return Port(arrays[name], ACTIONS, tl.constexpr(function.inputs.index((name, True))))
        return Port(arrays[name], FIRST if name.startswith(ABOVE) else ACTIONS)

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
    batched, phases = len(arrays["earned"]) > 1, []
    for first, end in pairwise(rounds):
        crowded = batched or end - first > CROWD or tiles.elements > ELEMENTS
        pace = DOWNWARD if not up else CROWDED if crowded else SPARSE
        paced = job._replace(unroll=tuple(map(tl.constexpr, pace.unroll)))
        warps = min(16, max(1, tiles.elements // pace.per_warp))
        phases.append(Phase(paced, [first, end], warps, None))
    return phases
