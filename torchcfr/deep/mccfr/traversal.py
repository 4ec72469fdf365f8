"""External and outcome sampling: the one traversal, as kernels that check no bounds.

A *pass* plays all episodes of one update breadth first, so that the table's memory is fetched well
before it is needed. Episodes that share a history travel as one node with a count. A move splits
them by systematic sampling: n episodes lie evenly spaced over the probabilities, from a random
offset. Each action then gets its expected number, and one episode makes an ordinary draw.

With compiled rules, `iterate` runs many passes. Otherwise Python fills in each depth of nodes, and
calls the same parts one `phase` at a time.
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

# Those of the `CompiledRules`, given by `compile_kernel`.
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
        ("gain", np.float64),  # its count over the one expected from its parent's; 0 at a root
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
PLANT, BRANCH, BACK_UP, FIND_ROWS, LEARN = range(5)
NOBODY, EXTERNAL = -2, -1.0
BELOW_ONE = 1 - 2.0**-53
SLICE = 2_000_000  # nodes, after which `iterate` returns, so that Python can be interrupted


class Run(NamedTuple):
    table: Arrays
    nodes: np.ndarray
    scratch: Scratch  # the strategy at each node, and its actions' values
    progress: np.ndarray
    players: int
    episodes: int  # of all processes
    share: int  # of this one
    seed: int
    exploration: float  # or EXTERNAL
    baseline: float  # the step of its moving average, or 0


class Pass(NamedTuple):
    t: int
    turn: int  # the players before this one have been updated in iteration t
    traverser: int
    averaged: int  # who adds to the average


def passes_of(players: int) -> int:
    """In an iteration."""
    return 2 if players == 2 else 2 * players


def this_pass(run: Run) -> Pass:
    """Of two players, one is reached in proportion to the own sequence form while the other
    traverses. With more, a third one's changing play would bias that, so the average takes a pass
    of its own, in which all others play uniformly."""
    t, place = divmod(run.progress[PASSES], passes_of(run.players))
    if run.players == 2:
        return Pass(t + 1, place, place, 1 - place)
    turn = place // 2
    return Pass(t + 1, turn, turn if place % 2 else NOBODY, NOBODY if place % 2 else turn)


def iterate(run: Run, game: Any, root: tuple[int, int], end: int, learns: bool) -> bool:
    """Passes up to before `end`, or one that is only sampled. False if room ran out: that pass has
    then changed nothing, and can be made again."""
    work = 0
    while run.progress[PASSES] < end:
        now = this_pass(run)
        if work > SLICE and run.progress[PASSES] % passes_of(run.players) == 0:
            break
        if not _traverse(run, now, game, root):
            return False
        back_up(run)
        if not learns:
            break
        work += run.progress[NODES]
        learn(run, now)
    return True


def _traverse(run: Run, now: Pass, game: Any, root: tuple[int, int]) -> bool:
    nodes, table = run.nodes, run.table
    plant(run)
    _arrive(run, now, game, nodes[0], root)
    size, cells, found, number = 1, 0, 0, 0
    while number < size:
        while found < min(size, number + AHEAD):
            node = nodes[at(found)]
            if node.player >= 0:
                if not has_room(table, node.actions):
                    return _stop(run, size, cells, False)
                _find_row(table, node)
            found += 1
        node, first, done = nodes[at(number)], size, 0
        state, drawing = (node.state[0], node.state[1]), node.player == CHANCE
        if node.player >= 0:
            if size + node.actions > len(nodes) or cells + node.actions > len(run.scratch.shares):
                return _stop(run, size, cells, False)
            node.first, cells = cells, cells + node.actions
            size = _branch(run, now, number, size)
        while first < size or (drawing and done < node.count):
            if first == len(nodes):
                return _stop(run, size, cells, False)
            if drawing:
                after, count = _deal(game, state, node, done)
                _add_child(nodes, number, size, 0, done, count, 1.0)
                size, done = size + 1, done + count
            else:
                after = CHILD(game, state, signed(nodes[at(first)].branch))
            _arrive(run, now, game, nodes[at(first)], after)
            first += 1
        number += 1
    return _stop(run, size, cells, True)


def _stop(run: Run, size: int, cells: int, finished: bool) -> bool:
    run.progress[NODES], run.progress[ACTIONS] = size, cells
    return finished


def _arrive(run: Run, now: Pass, game: Any, node: Any, state: tuple[int, int]) -> None:
    """Describe a new node. A lone episode passes chance without one."""
    while True:
        player, key, actions = TURN(game, state)
        if player != CHANCE or node.count > 1:
            break
        state, node.seed = DRAW(game, state, _uniform(node.seed))[0], _mix(node.seed, 0)
    node.state[0], node.state[1] = state
    node.player, node.key, node.actions, node.value = player, key, actions * (player >= 0), 0.0
    node.row = 0
    if player >= 0:
        prefetch(run.table.slots, first_slot(run.table, key))
    elif player != CHANCE and now.traverser != NOBODY:
        node.value = PAYOFF(game, state, now.traverser)


def _deal(game: Any, state: tuple[int, int], node: Any, done: int) -> tuple[tuple[int, int], int]:
    """Where chance takes a node's episode number `done`, and how many go there from that one on."""
    position = min((done + _uniform(node.seed)) / node.count, BELOW_ONE)
    after, end = DRAW(game, state, position)
    return after, max(1, (_below(node, end) if end > position else node.count) - done)


def plant(run: Run) -> None:
    """Begin a pass with its root."""
    root = run.nodes[0]
    root.seed, root.count, root.reach = _mix(run.seed, run.progress[PASSES]), run.share, 1.0
    root.gain = 0.0
    run.progress[NODES], run.progress[ACTIONS] = 1, 0


def branch_all(run: Run, now: Pass, first: int) -> None:
    """Add the children of the nodes from `first` on. Chance's probabilities are in the scratch."""
    end = run.progress[NODES]
    find_rows(run, first)
    for number in range(first, end):
        if run.nodes[number].actions:
            run.progress[NODES] = _branch(run, now, number, run.progress[NODES])


def find_rows(run: Run, first: int) -> None:
    for number in range(first, run.progress[NODES]):
        if run.nodes[number].player >= 0:
            _find_row(run.table, run.nodes[number])


def _find_row(table: Arrays, node: Any) -> None:
    node.row = insert(table, node.key, tag_of(node.player, node.actions))
    fetch_row(table, node.row, signed(node.actions))


def _branch(run: Run, now: Pass, number: int, size: int) -> int:
    """Add a node's children after the first `size` nodes, and return how many there then are."""
    node, table, (shares, values, _) = run.nodes[at(number)], run.table, run.scratch
    n, first, player = signed(node.actions), signed(node.first), node.player
    if player != CHANCE:
        read_current(table, node.row, n, now.t - (player >= now.turn), run.scratch, first)
    known = run.baseline > 0 and player != CHANCE and now.traverser != NOBODY
    for k in range(n):
        values[at(first + k)] = table.cells[at(_baselines(node, now) + k)] if known else 0.0

    traverses = player == now.traverser
    if traverses and run.exploration == EXTERNAL:
        for k in range(n):
            _add_child(run.nodes, number, size + k, k, k, node.count, 1.0)
        return size + n
    uniform = run.exploration if traverses else 0.0
    if now.traverser == NOBODY and player != now.averaged and player != CHANCE:
        uniform = 1.0
    done, end, floor = 0, 0.0, uniform / n
    if node.count == 1:  # the same as below, with no jump that depends on the draw
        point = _uniform(node.seed)
        for k in range(n - 1):
            end += shares[at(first + k)] * (1 - uniform) + floor
            done += end <= point
        rate = shares[at(first + done)] * (1 - uniform) + floor
        _add_child(run.nodes, number, size, done, 0, 1, 1.0 if player == CHANCE else rate)
        run.nodes[at(size)].reach *= rate if traverses else 1.0
        return size + (rate > 0)
    for k in range(n):
        rate = shares[at(first + k)] * (1 - uniform) + floor
        end += rate
        count = _below(node, end) - done
        if count > 0:
            _add_child(run.nodes, number, size, k, done, count, 1.0 if player == CHANCE else rate)
            if traverses:
                run.nodes[at(size)].reach *= rate
            size, done = size + 1, done + count
            if done == node.count:
                break
    return size


def _add_child(
    nodes: np.ndarray, number: int, place: int, branch: int, salt: int, count: int, rate: float
) -> None:
    node, child = nodes[at(number)], nodes[at(place)]
    child.parent, child.branch, child.count, child.reach = number, branch, count, node.reach
    child.seed, child.gain = _mix(node.seed, salt), count / (node.count * rate)


def _below(node: Any, probability: float) -> int:
    """How many of a node's episodes lie below this point of [0, 1]."""
    return min(node.count, math.ceil(node.count * probability - _uniform(node.seed)))


def back_up(run: Run) -> None:
    """Estimate the traverser's values, from the leaves up.

    An action's begins as its baseline Q, and gains (v − Q) / rate from an episode that takes it
    and goes on to a value v. That is unbiased for any Q (Schmid et al. 2019).
    """
    nodes, (shares, values, _) = run.nodes, run.scratch
    for number in range(run.progress[NODES] - 1, -1, -1):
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
            parent.value += node.gain * node.value
        else:
            cell = at(parent.first + node.branch)
            values[cell] += node.gain * (node.value - values[cell])


def learn(run: Run, now: Pass) -> None:
    """Add the pass to the table, and end it."""
    nodes, table, (shares, values, _) = run.nodes, run.table, run.scratch
    size, cells, updated = run.progress[NODES], table.cells, 0
    follows = run.baseline > 0 and now.traverser != NOBODY  # whether baselines follow the values
    for number in range(size):
        if number + AHEAD < size:
            later = nodes[at(number + AHEAD)]
            fetch_row(table, later.row, signed(later.actions))
        node = nodes[at(number)]
        n, first, row = signed(node.actions), signed(node.first), node.row
        # Dividing by the traverser's own sampling leaves the reach of the others.
        weight = node.count / (node.reach * run.episodes)
        if node.player == now.traverser:
            nodes[at(updated)].updates = number
            updated += begin_update(table, row, n, now.t)
            for k in range(n):
                instant = weight * (values[at(first + k)] - node.value)
                cells[at(row + HEAD + CURRENT * n + k)] += instant
        elif node.player == now.averaged:
            add_strategy(table, row, n, now.t, weight, shares, first)
        if follows and node.gain > 0 and nodes[node.parent].player != CHANCE:
            cell = _baselines(nodes[node.parent], now) + node.branch
            cells[at(cell)] += run.baseline * (node.value - cells[at(cell)])
    for place in range(updated):
        if place + AHEAD < updated:
            later = nodes[nodes[at(place + AHEAD)].updates]
            fetch_row(table, later.row, signed(later.actions))
        node = nodes[nodes[at(place)].updates]
        end_update(table, node.row, signed(node.actions), now.t)
    if not table.lazy and now.traverser != NOBODY:
        update_idle(table, now.traverser, now.t)
    run.progress[PASSES] += 1


def _baselines(node: Any, now: Pass) -> int:
    """Where the traverser's are in the node's row."""
    return node.row + HEAD + (BASELINES + now.traverser) * signed(node.actions)


def _mix(seed: int, salt: int) -> int:
    """SplitMix64's number at place `salt` of the stream from `seed`."""
    bits = at(seed + (salt + 1) * GOLDEN)
    bits = (bits ^ bits >> at(30)) * at(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> at(27)) * at(0x94D049BB133111EB)
    return signed(bits ^ bits >> at(31))


def _uniform(seed: int) -> float:
    return (seed & 2**53 - 1) * 2.0**-53


def phase(run: Run, which: int, first: int) -> None:
    """The parts of `iterate`, for Python to call. As one kernel, they are compiled once."""
    now = this_pass(run)
    if which == PLANT:
        plant(run)
    elif which == BRANCH:
        branch_all(run, now, first)
    elif which == BACK_UP:
        back_up(run)
    elif which == FIND_ROWS:
        find_rows(run, first)
    else:
        learn(run, now)
