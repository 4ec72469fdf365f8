"""External and outcome sampling: the one traversal, as kernels that check no bounds.

A *pass* plays all episodes of one update breadth first, so that the table's memory is fetched well
before it is needed. Episodes that share a history travel as one node with a count. A move splits
them by systematic sampling: n episodes lie evenly spaced over the probabilities, from a random
offset. Each action then gets its expected number, and one episode makes an ordinary draw.

With compiled rules, `iterate` runs many passes. Otherwise Python steps the game, and hands each
depth of nodes to `descend`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.kernels.simd import prefetch
from torchcfr.core.tree import CHANCE
from torchcfr.deep.mccfr.table import (
    AHEAD,
    BASELINES,
    CURRENT,
    GOLDEN,
    HEAD,
    Arrays,
    Scratch,
    add_strategy,
    at,
    begin_update,
    end_update,
    fetch_row,
    first_slot,
    has_room,
    insert,
    read_current,
    signed,
    tag_of,
    update_idle,
)

# The functions of the `CompiledRules`. `compile_kernel` gives these globals their values.
RULES = "turn", "child", "draw", "payoff"
TURN: Any = None
CHILD: Any = None
DRAW: Any = None
PAYOFF: Any = None

NODE = np.dtype(
    [
        ("state", np.int64, (2,)),  # as the compiled rules have it
        ("key", np.int64),
        ("row", np.int64),
        ("seed", np.int64),  # a hash of the pass and the history, and so the node's random number
        ("count", np.int64),  # of its episodes
        ("reach", np.float64),  # the probability that the traverser's sampling leads here
        ("importance", np.float64),  # its count over the expected count; 0 at the root
        ("value", np.float64),  # to the traverser
        ("parent", np.uint32),
        ("branch", np.uint32),  # which of the parent's legal actions led here
        ("first", np.uint32),  # where its actions begin in the scratch
        ("actions", np.uint32),
        ("player", np.int32),
        ("updates", np.uint32),  # in the j-th node: a node of the j-th row that the pass updates
    ]
)
PASSES, NODES, ACTIONS = range(3)  # of `progress`: all passes so far, and the size of this one
NOBODY, EXTERNAL = -2, -1.0
BELOW_ONE = 1 - 2.0**-53
SLICE = 2_000_000  # nodes, after which `iterate` returns, so that Python can be interrupted


class Workspace(NamedTuple):
    """All that the kernels read and write."""

    table: Arrays
    nodes: np.ndarray
    scratch: Scratch  # the strategy at each node, and its actions' values
    progress: np.ndarray
    players: int
    episodes: int  # of all processes
    share: int  # the episodes of this process
    seed: int
    exploration: float  # or EXTERNAL
    baseline: float  # the step of its moving average, or 0


class Depth(NamedTuple):
    """The n sampled histories of one depth, in arrays of int64 and float64."""

    players: np.ndarray  # [n]
    bounds: np.ndarray  # [n + 1] the running total of their actions or outcomes, from 0
    keys: np.ndarray  # of those at which a player acts
    chances: np.ndarray  # the probabilities of chance's outcomes, one history after another
    payoffs: np.ndarray  # those of all players, one terminal after another


class Pass(NamedTuple):
    t: int
    turn: int  # the players before this one have been updated in iteration t
    traverser: int
    averaged: int  # who adds to the average


def passes_of(players: int) -> int:
    """The passes of one iteration."""
    return 2 if players == 2 else 2 * players


def this_pass(work: Workspace) -> Pass:
    """Who traverses and whose average is updated in the next pass.

    With two players, the traverser's opponent visits infosets in proportion to their own reach, as
    the average needs. With more, a third player's changing strategy would bias the visits. So the
    average takes a pass of its own, in which all others play uniformly.
    """
    t, place = divmod(work.progress[PASSES], passes_of(work.players))
    if work.players == 2:
        return Pass(t + 1, place, place, 1 - place)
    turn = place // 2
    return Pass(t + 1, turn, turn if place % 2 else NOBODY, NOBODY if place % 2 else turn)


def iterate(work: Workspace, game: Any, root: tuple[int, int], end: int, learns: bool) -> bool:
    """Run the passes before `end`, or without `learns` only sample the first.

    Returns False if the memory ran out. That pass has then changed nothing, and can be repeated.
    """
    visited = 0
    while work.progress[PASSES] < end:
        if visited > SLICE and work.progress[PASSES] % passes_of(work.players) == 0:
            break
        if not _traverse(work, this_pass(work), game, root):
            return False
        back_up(work)
        if not learns:
            break
        visited += work.progress[NODES]
        learn(work)
    return True


def _traverse(work: Workspace, now: Pass, game: Any, root: tuple[int, int]) -> bool:
    """Sample the nodes of a pass, breadth first. Returns False if the memory ran out."""
    nodes, table = work.nodes, work.table
    begin_pass(work)
    _arrive(work, now, game, nodes[0], root)
    size, cells, found, number = 1, 0, 0, 0
    while number < size:
        while found < min(size, number + AHEAD):
            node = nodes[at(found)]
            if node.player >= 0:
                if not has_room(table, 1, node.actions):
                    return _stop(work, size, cells, False)
                _find_row(table, node)
            found += 1
        node, first, done = nodes[at(number)], size, 0
        state, drawing = (node.state[0], node.state[1]), node.player == CHANCE
        if node.player >= 0:
            if size + node.actions > len(nodes) or cells + node.actions > len(work.scratch.shares):
                return _stop(work, size, cells, False)
            node.first, cells = cells, cells + node.actions
            size = _branch(work, now, number, size)
        while first < size or (drawing and done < node.count):
            if first == len(nodes):
                return _stop(work, size, cells, False)
            if drawing:
                after, count = _deal(game, state, node, done)
                _add_child(nodes, number, size, 0, done, count, 1.0)
                size, done = size + 1, done + count
            else:
                after = CHILD(game, state, signed(nodes[at(first)].branch))
            _arrive(work, now, game, nodes[at(first)], after)
            first += 1
        number += 1
    return _stop(work, size, cells, True)


def _stop(work: Workspace, size: int, cells: int, finished: bool) -> bool:
    work.progress[NODES], work.progress[ACTIONS] = size, cells
    return finished


def _arrive(work: Workspace, now: Pass, game: Any, node: Any, state: tuple[int, int]) -> None:
    """Fill in a new node. A single episode goes straight through chance's moves."""
    while True:
        player, key, actions = TURN(game, state)
        if player != CHANCE or node.count > 1:
            break
        state, node.seed = DRAW(game, state, _uniform(node.seed))[0], _mix(node.seed, 0)
    node.state[0], node.state[1] = state
    node.player, node.key, node.actions, node.value = player, key, actions * (player >= 0), 0.0
    node.row = 0
    if player >= 0:
        prefetch(work.table.slots, first_slot(work.table, key))
    elif player != CHANCE and now.traverser != NOBODY:
        node.value = PAYOFF(game, state, now.traverser)


def _deal(game: Any, state: tuple[int, int], node: Any, done: int) -> tuple[tuple[int, int], int]:
    """Where chance takes a node's episode number `done`, and how many go there from that one on."""
    position = min((done + _uniform(node.seed)) / node.count, BELOW_ONE)
    after, end = DRAW(game, state, position)
    return after, max(1, (_below(node, end) if end > position else node.count) - done)


def begin_pass(work: Workspace) -> None:
    """Begin a pass with its root."""
    root = work.nodes[0]
    root.seed, root.count, root.reach = _mix(work.seed, work.progress[PASSES]), work.share, 1.0
    root.importance = 0.0
    work.progress[NODES], work.progress[ACTIONS] = 1, 0


def descend(work: Workspace, depth: Depth, first: int) -> bool:
    """Fill in the nodes from `first` on, and add their children. If there are none, back up.

    Returns False if the memory ran out, and can then be repeated.
    """
    if first == 0:
        begin_pass(work)
    end, cells = work.progress[NODES], work.progress[ACTIONS]
    now, shares, total = this_pass(work), work.scratch.shares, depth.bounds[end - first]
    if end + total > len(work.nodes) or cells + total > len(shares):
        return False
    if not has_room(work.table, len(depth.keys), total):
        return False
    keys = chances = payoffs = 0  # how many of each have been read
    for k in range(end - first):
        node = work.nodes[first + k]
        node.player, node.first, node.value = depth.players[k], cells + depth.bounds[k], 0.0
        node.actions = depth.bounds[k + 1] - depth.bounds[k]
        if node.player >= 0:
            node.key, keys = depth.keys[keys], keys + 1
        elif node.player == CHANCE:
            for cell in range(cells + depth.bounds[k], cells + depth.bounds[k + 1]):
                shares[cell], chances = depth.chances[chances], chances + 1
        elif now.traverser != NOBODY:
            node.value, payoffs = depth.payoffs[payoffs + now.traverser], payoffs + work.players
    find_rows(work, first)
    size = end
    for number in range(first, end):
        if work.nodes[number].actions:
            size = _branch(work, now, number, size)
    _stop(work, size, cells + total, True)
    if size == end:
        back_up(work)
    return True


def find_rows(work: Workspace, first: int) -> None:
    for number in range(first, work.progress[NODES]):
        if work.nodes[number].player >= 0:
            _find_row(work.table, work.nodes[number])


def _find_row(table: Arrays, node: Any) -> None:
    node.row = insert(table, node.key, tag_of(node.player, node.actions))
    fetch_row(table, node.row, signed(node.actions))


def _branch(work: Workspace, now: Pass, number: int, size: int) -> int:
    """Add a node's children after the first `size` nodes, and return how many there then are."""
    node, table, (shares, values, _) = work.nodes[at(number)], work.table, work.scratch
    n, first, player = signed(node.actions), signed(node.first), node.player
    if player != CHANCE:
        read_current(table, node.row, n, now.t - (player >= now.turn), work.scratch, first)
    known = work.baseline > 0 and player != CHANCE and now.traverser != NOBODY
    for k in range(n):
        values[at(first + k)] = table.cells[at(_baselines(node, now) + k)] if known else 0.0

    traverses = player == now.traverser
    if traverses and work.exploration == EXTERNAL:
        for k in range(n):
            _add_child(work.nodes, number, size + k, k, k, node.count, 1.0)
        return size + n
    uniform = work.exploration if traverses else 0.0
    if now.traverser == NOBODY and player != now.averaged and player != CHANCE:
        uniform = 1.0
    done, end, floor = 0, 0.0, uniform / n
    if node.count == 1:  # the same as below, with no jump that depends on the draw
        point = _uniform(node.seed)
        for k in range(n - 1):
            end += shares[at(first + k)] * (1 - uniform) + floor
            done += end <= point
        rate = shares[at(first + done)] * (1 - uniform) + floor
        _add_child(work.nodes, number, size, done, 0, 1, 1.0 if player == CHANCE else rate)
        work.nodes[at(size)].reach *= rate if traverses else 1.0
        return size + (rate > 0)
    for k in range(n):
        rate = shares[at(first + k)] * (1 - uniform) + floor
        end += rate
        count = _below(node, end) - done
        if count > 0:
            _add_child(work.nodes, number, size, k, done, count, 1.0 if player == CHANCE else rate)
            if traverses:
                work.nodes[at(size)].reach *= rate
            size, done = size + 1, done + count
            if done == node.count:
                break
    return size


def _add_child(
    nodes: np.ndarray, number: int, place: int, branch: int, salt: int, count: int, rate: float
) -> None:
    node, child = nodes[at(number)], nodes[at(place)]
    child.parent, child.branch, child.count, child.reach = number, branch, count, node.reach
    child.seed, child.importance = _mix(node.seed, salt), count / (node.count * rate)


def _below(node: Any, probability: float) -> int:
    """How many of a node's episodes lie below this point of [0, 1]."""
    return min(node.count, math.ceil(node.count * probability - _uniform(node.seed)))


def back_up(work: Workspace) -> None:
    """Estimate the traverser's values, from the leaves up.

    An action's begins as its baseline Q, and gains (v − Q) / rate from an episode that takes it
    and goes on to a value v. That is unbiased for any Q (Schmid et al. 2019).
    """
    nodes, (shares, values, _) = work.nodes, work.scratch
    for number in range(work.progress[NODES] - 1, -1, -1):
        node = nodes[at(number)]
        if node.player >= 0:
            total = 0.0
            for cell in range(signed(node.first), signed(node.first + node.actions)):
                total += shares[at(cell)] * values[at(cell)]
            node.value = total
        if number == 0:
            break
        parent = nodes[node.parent]
        if parent.player == CHANCE:
            parent.value += node.importance * node.value
        else:
            cell = at(parent.first + node.branch)
            values[cell] += node.importance * (node.value - values[cell])


def learn(work: Workspace) -> None:
    """Add the pass to the table, and end it."""
    nodes, table, (shares, values, _) = work.nodes, work.table, work.scratch
    now, size, cells, updated = this_pass(work), work.progress[NODES], table.cells, 0
    follows = work.baseline > 0 and now.traverser != NOBODY  # whether baselines follow the values
    for number in range(size):
        if number + AHEAD < size:
            later = nodes[at(number + AHEAD)]
            fetch_row(table, later.row, signed(later.actions))
        node = nodes[at(number)]
        n, first, row = signed(node.actions), signed(node.first), node.row
        # Dividing by the traverser's own sampling leaves the reach of the others.
        weight = node.count / (node.reach * work.episodes)
        if node.player == now.traverser:
            nodes[at(updated)].updates = number
            updated += begin_update(table, row, n, now.t)
            for k in range(n):
                instant = weight * (values[at(first + k)] - node.value)
                cells[at(row + HEAD + CURRENT * n + k)] += instant
        elif node.player == now.averaged:
            add_strategy(table, row, n, now.t, weight, shares, first)
        if follows and node.importance > 0 and nodes[node.parent].player != CHANCE:
            cell = _baselines(nodes[node.parent], now) + node.branch
            cells[at(cell)] += work.baseline * (node.value - cells[at(cell)])
    for place in range(updated):
        if place + AHEAD < updated:
            later = nodes[nodes[at(place + AHEAD)].updates]
            fetch_row(table, later.row, signed(later.actions))
        node = nodes[nodes[at(place)].updates]
        end_update(table, node.row, signed(node.actions), now.t)
    if not table.lazy and now.traverser != NOBODY:
        update_idle(table, now.traverser, now.t)
    work.progress[PASSES] += 1


def _baselines(node: Any, now: Pass) -> int:
    """The cell at which the traverser's baselines begin in the node's row."""
    return node.row + HEAD + (BASELINES + now.traverser) * signed(node.actions)


def _mix(seed: int, salt: int) -> int:
    """SplitMix64's number at place `salt` of the stream from `seed`."""
    bits = at(seed + (salt + 1) * GOLDEN)
    bits = (bits ^ bits >> at(30)) * at(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> at(27)) * at(0x94D049BB133111EB)
    return signed(bits ^ bits >> at(31))


def _uniform(seed: int) -> float:
    return (seed & 2**53 - 1) * 2.0**-53
