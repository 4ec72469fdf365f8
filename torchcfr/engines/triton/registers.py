"""The kernel that keeps a small game in registers, with a program for each member.

A player's treeplex is one block [A, J], with a lane for each infoset. The program *holds* a tuple
of such blocks and of rows [1, J], and each *step* replaces some of them. A sweep runs its program
on all infosets at once, again and again, and each pass gets one more depth right. The compiler
drops whatever a pass does not hand to the next.

A *slot* is a place in a flattened block. Where anything needs it, the last lane is spare: its first
slot is the empty sequence, and it passes up 0.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl


class Side(NamedTuple):
    """A player's tables. A *family* is the infosets that follow one sequence."""

    sequences: Any  # [A, J] the one in each slot, or 0
    actions: Any  # [1, J]
    parents: Any  # [1, J] slots
    families: Any  # [A, J] the row of `children` that follows each slot
    children: Any  # [families, fanout] lanes, filled up with the spare one, as the last row is
    size: Any  # S
    passes: Any  # one less than the depths
    height: Any  # A
    width: Any  # J
    family_count: Any
    fanout: Any


class Block(NamedTuple):
    player: Any
    wide: Any  # False for a row
    array: Any  # the number of the array [B, S] that it starts as, or −1 for zeros
    shared: Any  # whether that has one row for all members
    written: Any  # whether it ends there too


class Sweep(NamedTuple):
    """Here and in the other steps, a block is given by its place among those held."""

    function: Any
    player: Any
    program: Any
    inputs: Any
    outputs: Any
    links: Any  # for each value that a pass hands on: the output, the input, and what that adds to


class Sum(NamedTuple):
    """Sums of weighted products. Their terms are cut into *pieces*, which are added up first."""

    function: Any
    player: Any
    out: Any
    factors: Any
    slots: Any  # for each factor, [count, length]
    weights: Any  # [B or 1, count, length]
    pitch: Any  # in pieces
    count: Any
    pieces: Any  # [rounds, slots] those of each sum, filled up with `count`, which is 0
    room: Any  # for pieces
    length: Any
    rounds: Any


class Score(NamedTuple):
    function: Any
    player: Any
    sequences: Any
    utility: Any
    best: Any  # each infoset's value under a best response
    out: Any  # [B, 2, players] each one's value, and that of the best response
    players: Any


@triton.jit(do_not_specialize=["pitch", "stride", "iterations"])
def run_resident(
    sides: tl.tuple,
    blocks: tl.tuple,
    first: tl.tuple,
    repeated: tl.tuple,
    averages: tl.tuple,
    active: tl.tensor,
    arrays: tl.tuple,
    rows: tl.tensor,
    pitch: tl.tensor,
    stride: tl.tensor,
    iterations: tl.tensor,
) -> None:
    """Take the `first` steps, and then the `repeated` ones with each row of the schedule."""
    member = tl.program_id(0).to(tl.int64)
    if tl.load(active + member) == 0:
        return
    real: tl.constexpr = rows.dtype.element_ty
    held = ()  # type: tuple[Any, ...]
    for k in tl.static_range(len(blocks)):
        held += (load_block(blocks[k], sides[blocks[k].player], arrays, member, real),)
    row, left = rows + member * pitch, iterations
    held = take(first, sides, held, member, row)
    while left > 0:
        held = take(repeated, sides, held, member, row)
        row, left = row + stride, left - 1
    tl.debug_barrier()  # several threads may have read what one of them is about to replace
    for k in tl.static_range(len(blocks)):
        if blocks[k].written:
            store_block(blocks[k], sides[blocks[k].player], arrays, member, held[k], row)
    for p in tl.static_range(len(averages)):
        average = arrays[averages[p]] + member * sides[p].size
        count_empty(average, rows + member * pitch, stride, iterations)


@triton.jit
def count_empty(average: tl.tensor, row: tl.tensor, stride: tl.tensor, left: tl.tensor) -> None:
    """The average of the empty sequence, which no step writes."""
    weight = tl.load(average)
    while left > 0:
        weight, row, left = weight * tl.load(row) + 1, row + stride, left - 1
    tl.debug_barrier()
    tl.store(average, weight)


@triton.jit
def take(
    steps: tl.tuple, sides: tl.tuple, held: tl.tuple, member: tl.tensor, row: tl.tensor
) -> tl.tuple:
    for k in tl.static_range(len(steps)):
        actions = read(anew(sides[steps[k].player].actions, row), 1, sides[steps[k].player].width)
        held = steps[k].function(steps[k], sides[steps[k].player], actions, held, member, row)
    return held


@triton.jit
def sweep_up(
    step: Sweep, side: Side, actions: tl.tensor, held: tl.tuple, member: tl.tensor, row: tl.tensor
) -> tl.tuple:
    for k in tl.static_range(len(step.links)):
        held = put(held, step.links[k][1], held[step.links[k][2]])
    if side.family_count > 1 and len(step.links) > 0:
        children = tl.load(anew(side.children, row) + grid(side.family_count, side.fanout))
        families, done = (
            read(anew(side.families, row), side.height, side.width),
            tl.zeros((), tl.int32),
        )
        while done < side.passes:
            found = apply(step, side, actions, held, row)
            for k in tl.static_range(len(step.links)):
                passed = tl.where(actions > 0, found[step.links[k][0]], 0)
                below = gather(tl.sum(gather(passed, children), 1), families)
                held = put(held, step.links[k][1], held[step.links[k][2]] + below)
            done += 1
    return apply(step, side, actions, held, row)


@triton.jit
def sweep_down(
    step: Sweep, side: Side, actions: tl.tensor, held: tl.tuple, member: tl.tensor, row: tl.tensor
) -> tl.tuple:
    """Its one link is from the sequence form to the reach. A slot with no action has 1."""
    sequences: tl.constexpr = step.links[0][0]
    reach: tl.constexpr = step.links[0][1]
    held, live = put(held, reach, tl.full((1, 1), 1, row.dtype.element_ty)), is_live(side, actions)
    if side.family_count > 1:
        parents, done = read(anew(side.parents, row), 1, side.width), tl.zeros((), tl.int32)
        while done < side.passes:
            above = tl.where(live, apply(step, side, actions, held, row)[sequences], 1)
            held, done = put(held, reach, gather(above, parents)), done + 1
    return put(held, sequences, tl.where(live, apply(step, side, actions, held, row)[sequences], 1))


@triton.jit
def add_up(
    step: Sum, side: Side, actions: tl.tensor, held: tl.tuple, member: tl.tensor, row: tl.tensor
) -> tl.tuple:
    term, there = grid(step.room, step.length), tl.arange(0, step.room)[:, None] < step.count
    weights = anew(step.weights, row) + member * step.pitch * step.length
    # Weights are loaded first, where registers allow it, so that nothing waits for them.
    early: tl.constexpr = weights.dtype.element_ty == tl.float32
    product = tl.load(weights + term, there, 0) if early else 1
    for k in tl.static_range(len(step.factors)):
        product *= gather(held[step.factors[k]], tl.load(anew(step.slots[k], row) + term, there, 0))
    totals = tl.sum(product if early else product * tl.load(weights + term, there, 0), 1)
    height: tl.constexpr = held[step.out].shape[0]
    found = gather(totals, read(anew(step.pieces, row), step.rounds * height, side.width))
    return put(held, step.out, tl.sum(found.reshape(step.rounds, height, side.width), 0))


@triton.jit
def score(
    step: Score, side: Side, actions: tl.tensor, held: tl.tuple, member: tl.tensor, row: tl.tensor
) -> tl.tuple:
    roots = (read(side.parents, 1, side.width) == side.width - 1) & (actions > 0)
    unmoved = tl.sum(tl.where(is_live(side, actions), 0, held[step.utility]))
    out = step.out + member * 2 * step.players + step.player
    tl.store(out, tl.sum(held[step.sequences] * held[step.utility]))
    tl.store(out + step.players, unmoved + tl.sum(tl.where(roots, held[step.best], 0)))
    return held


@triton.jit
def apply(step: Sweep, side: Side, actions: tl.tensor, held: tl.tuple, row: tl.tensor) -> tl.tuple:
    inputs = ()  # type: tuple[Any, ...]
    for k in tl.static_range(len(step.inputs)):
        inputs += (held[step.inputs[k]],)
    # All would wait for a spare lane that divides by its 0 actions, which is slow.
    outputs = step.program(inputs, is_live(side, actions), tl.maximum(actions, 1), row)
    for k in tl.static_range(len(step.outputs)):
        held = put(held, step.outputs[k], outputs[k])
    return held


@triton.jit
def load_block(
    block: Block,
    side: Side,
    arrays: tl.tuple,
    member: tl.tensor,
    real: tl.constexpr,
) -> tl.tensor:
    height: tl.constexpr = side.height if block.wide else 1
    width: tl.constexpr = side.width
    value = tl.zeros((height, width), real)
    if block.array >= 0:
        array = arrays[block.array] + (0 if block.shared else member * side.size)
        sequences = flat(read(side.sequences, height, width))
        value = tl.load(array + sequences).to(real).reshape(height, width)
    return value


@triton.jit
def store_block(
    block: Block,
    side: Side,
    arrays: tl.tuple,
    member: tl.tensor,
    value: tl.tensor,
    row: tl.tensor,
) -> None:
    sequences = read(anew(side.sequences, row), side.height, value.shape[1])
    value, sequences = flat(tl.broadcast(value, sequences)[0]), flat(sequences)
    tl.store(arrays[block.array] + member * side.size + sequences, value, sequences > 0)


@triton.jit
def is_live(side: Side, actions: tl.tensor) -> tl.tensor:
    return tl.arange(0, side.height)[:, None] < actions


@triton.jit
def put(held: tl.tuple, place: tl.constexpr, value: tl.tensor) -> tl.tuple:
    changed = ()  # type: tuple[Any, ...]
    for k in tl.static_range(len(held)):
        changed += (tl.broadcast(value, held[k])[0] if k == place else held[k],)
    return changed


@triton.jit
def gather(block: tl.tensor, slots: tl.tensor) -> tl.tensor:
    return tl.gather(flat(block), flat(slots).to(tl.int32), 0).reshape(slots.shape)


@triton.jit
def read(array: tl.tensor, height: tl.constexpr, width: tl.constexpr) -> tl.tensor:
    """Flat, and with no wide loads, or Triton would part an infoset's actions among threads."""
    places = tl.max_contiguous(array + tl.arange(0, height * width), 1)
    return tl.load(places).reshape(height, width)


@triton.jit
def anew(array: tl.tensor, row: tl.tensor) -> tl.tensor:
    """Plus a 0 that seems to change each iteration, or registers would fill up with addresses."""
    return array + (row.to(tl.int64) & 1) * 16


@triton.jit
def grid(height: tl.constexpr, width: tl.constexpr) -> tl.tensor:
    return tl.arange(0, height)[:, None] * width + tl.arange(0, width)[None, :]


@triton.jit
def flat(block: tl.tensor) -> tl.tensor:
    return tl.reshape(block, [block.numel])
