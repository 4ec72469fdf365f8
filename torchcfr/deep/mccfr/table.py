"""The hash table of MCCFR, and its kernels, which check no bounds.

Rows lie one after another in one array of float64. A row of an infoset with n legal actions has:

    the last iteration at which its regrets were updated, or 0,
    the three running logarithms of `discounts.py` up to which it has been discounted,
    n regrets, n weights of the current strategy, n sums of past strategies,
    and, with baselines, n values for each player.

A slot of the index has an infoset's key, and in one word its row's place and its *tag*: its player
and n. Both key and tag must match, so no two infosets share a row of the wrong size.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchcfr._util.kernels.compiler import compile_kernel
from torchcfr._util.kernels.routines import run
from torchcfr._util.kernels.simd import prefetch
from torchcfr._util.memory import require_memory
from torchcfr.compiler.llvm import bind
from torchcfr.core.treeplex import CPU
from torchcfr.deep.mccfr.discounts import AVERAGE, NEGATIVE, POSITIVE, Discounts, routine_of

LOGS, HEAD = 1, 4  # where a row's logarithms and its regrets begin
CURRENT, SUMS, BASELINES = 1, 2, 3  # the columns of n numbers after the regrets
PLAYER_BITS, TAG_BITS = 8, 28
TAG, MISSING = (1 << TAG_BITS) - 1, -1
ROWS, FILLED = range(2)  # the entries of `used`: how many rows and cells are filled
AHEAD = 12  # lookups by which memory is fetched before it is needed
LINE = 8  # numbers in a cache line
GOLDEN = 0x9E3779B97F4A7C15 - 2**64
LEAST_LOG = -700.0  # below it, a factor counts as 0
SMALLER = "Stop earlier, or merge infosets with key=."


class Arrays(NamedTuple):
    """A table as kernels take it."""

    slots: np.ndarray  # the hash index, with two words to a slot. At most half are filled
    shift: int  # from a hash to its slot
    cells: np.ndarray
    used: np.ndarray
    columns: int  # numbers for each action of a row
    lazy: bool  # if not, an update goes through all of its player's rows
    steady: bool  # whether an idle row keeps its strategy
    first: int  # this and the next two are those of `Discounts`
    schedule: np.ndarray
    logs: np.ndarray
    rule: np.ndarray  # the minimizer's routine, bound to the `cells`
    span: np.ndarray


class Table:
    def __init__(self, discounts: Discounts, baselines: int) -> None:
        self.discounts, self.columns = discounts, BASELINES + baselines
        self.index, self.used = np.zeros(2 * 1024, np.int64), np.zeros(2, np.int64)
        self.cells = np.zeros(4096)

    def __len__(self) -> int:
        return int(self.used[ROWS])

    def arrays(self) -> Arrays:
        """The result holds addresses, and so is valid only until the table grows or is copied."""
        own, shift = self.discounts, 66 - len(self.index).bit_length()
        storage = self.index, shift, self.cells, self.used, self.columns
        rule = self._bound(self.cells, self.cells), np.zeros(3, np.int64)
        return Arrays(*storage, own.lazy, own.steady, own.first, own.schedule, own.logs, *rule)

    @property
    def rows(self) -> np.ndarray:
        return self.cells[: self.used[FILLED]]

    def load(self, keys: np.ndarray, tags: np.ndarray, rows: np.ndarray) -> None:
        """Fill an empty table with the `infosets` and the `rows` of another."""
        self.insert(keys, tags)
        self.rows[:] = rows

    def reserve(self, rows: int, actions: int) -> None:
        """Make room for so many more rows, with so many actions in all."""
        if 4 * (len(self) + rows) > len(self.index):
            old, size = self.index, 1 << (4 * (len(self) + rows) - 1).bit_length()
            self.index = self._zeros(size, np.int64)
            _call(_rehash, self.arrays(), old)
        used = self.used[FILLED]
        if (needed := used + HEAD * rows + self.columns * actions) > len(self.cells):
            factor = 4 if used < 2**24 else 2  # memory costs nothing until a row is put in it
            cells = self._zeros(max(needed, factor * len(self.cells)), np.float64)
            cells[:used] = self.cells[:used]
            self.cells = cells

    def insert(self, keys: np.ndarray, tags: np.ndarray) -> np.ndarray:
        """[I] the places of these infosets' rows. New ones are added in this order."""
        self.reserve(len(keys), int((tags >> PLAYER_BITS).sum()))
        places = np.empty(len(keys), np.int64)
        _call(_insert_all, self.arrays(), *map(_words, (keys, tags)), places)
        return places

    def read(self, keys: np.ndarray, tags: np.ndarray, t: int, average: bool) -> np.ndarray:
        """The strategy after iteration t at each infoset's legal actions, one after another."""
        shares, regrets = np.empty((2, int((tags >> PLAYER_BITS).sum())))
        infosets, scratch = map(_words, (keys, tags)), self.scratch(shares, regrets)
        _call(_read_all, self.arrays(), *infosets, t, average, scratch)
        return shares

    def scratch(self, shares: np.ndarray, values: np.ndarray) -> "Scratch":
        return Scratch(shares, values, self._bound(values, shares))

    def infosets(self) -> tuple[np.ndarray, np.ndarray]:
        """[I] the keys and the tags, in the order of the rows."""
        keys, words = self.index.reshape(-1, 2)[self.index[1::2] != 0].T
        order = words.argsort()
        return keys[order], words[order] & TAG

    def _bound(self, regrets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        arrays = {"regret": regrets, "instant": weights, "weight": weights}
        return bind([routine_of(self.discounts.rule)], [arrays], [0.0], 1)[0]

    def _zeros(self, size: int, dtype: Any) -> np.ndarray:
        require_memory(8 * size, CPU, f"To grow past {len(self):,} rows, MCCFR's table", SMALLER)
        return np.zeros(size, dtype)


class Scratch(NamedTuple):
    """Two numbers for each action of some infosets, and the rule, bound to them."""

    shares: np.ndarray
    values: np.ndarray
    rule: np.ndarray


def tag_of(player: Any, actions: Any) -> Any:
    return actions << PLAYER_BITS | player


def _words(array: np.ndarray) -> np.ndarray:
    return np.require(array, np.int64, ["C", "W"])


def _call(kernel: Any, *arguments: Any) -> None:
    compile_kernel(kernel, arguments)(*arguments)


# The kernels. An unsigned index spares them numba's test for a negative one.
at: Any = np.uint64
signed: Any = np.int64


def first_slot(table: Arrays, key: int) -> int:
    """Where probing begins. The hash's highest bits decide, so a doubled index fills in order."""
    mixed = at(key * GOLDEN)
    return 2 * signed((mixed ^ mixed >> at(32)) * at(GOLDEN) >> at(table.shift))


def _slot(table: Arrays, key: int, tag: int) -> int:
    """The infoset's slot, or else the empty slot that it would take."""
    index, slot = table.slots, first_slot(table, key)
    while index[at(slot + 1)] and (index[at(slot)] != key or index[at(slot + 1)] & TAG != tag):
        slot = slot + 2 & len(index) - 1
    return slot


def fetch_row(table: Arrays, row: int, n: int) -> None:
    """Prefetch a row. A short one is done without a loop, whose end would be mispredicted."""
    last = row + HEAD + BASELINES * n - 1
    for cell in (row, (row + last) >> 1, last):
        prefetch(table.cells, cell)
    if last - row > 2 * LINE:
        for cell in range(row + LINE, last, LINE):
            prefetch(table.cells, cell)


def has_room(table: Arrays, rows: int, actions: int) -> bool:
    """Whether so many more rows fit, with so many actions in all."""
    cells = table.used[FILLED] + HEAD * rows + table.columns * actions
    return (4 * (table.used[ROWS] + rows) <= len(table.slots)) & (cells <= len(table.cells))


def insert(table: Arrays, key: int, tag: int) -> int:
    """The place of the infoset's row, which is made if need be."""
    slot = _slot(table, key, tag)
    word = table.slots[at(slot + 1)]
    if word:
        return word >> TAG_BITS
    row = table.used[FILLED]
    table.slots[at(slot)], table.slots[at(slot + 1)] = key, row << TAG_BITS | tag
    table.used[ROWS] += 1
    table.used[FILLED] = row + HEAD + table.columns * (tag >> PLAYER_BITS)
    return row


def read_current(table: Arrays, row: int, n: int, t: int, scratch: Scratch, first: int) -> None:
    """Write the row's strategy after iteration t into the scratch.

    The row is not brought up to date, so reading a strategy never changes a run.
    """
    updated = table.cells[at(row)]
    kept = table.logs[at(t - table.first), POSITIVE] - table.cells[at(row + LOGS)] > LEAST_LOG
    if (updated == t) | (table.steady & kept):
        _normalise(table.cells, row + HEAD + CURRENT * n, n, scratch.shares, first)
        return
    for k in range(n):
        scratch.shares[at(first + k)] = 0 if updated else 1 / n
    if updated:  # the rule's own last step: a prediction, say, is gone after an idle iteration
        _discount(table, row, n, t - 1, scratch.values, first)
        _run_rule(table, scratch.rule, n, first, first, t)
        _normalise(scratch.shares, first, n, scratch.shares, first)


def begin_update(table: Arrays, row: int, n: int, t: int) -> bool:
    """Discount the row up to t − 1, unless iteration t has done so. Returns whether it had to.

    Until `end_update`, the row's weights are replaced by the sum of its instantaneous regrets.
    """
    cells = table.cells
    if cells[at(row)] == t:
        return False
    if cells[at(row)]:
        _discount(table, row, n, t - 1, cells, row + HEAD)
        for k in range(n):
            cells[at(row + HEAD + CURRENT * n + k)] = 0
    cells[at(row)] = t
    for column in range(AVERAGE):
        cells[at(row + LOGS + column)] = table.logs[at(t - table.first), column]
    return True


def end_update(table: Arrays, row: int, n: int, t: int) -> None:
    _run_rule(table, table.rule, n, row + HEAD, row + HEAD + CURRENT * n, t)


def update_idle(table: Arrays, player: int, t: int) -> None:
    """Apply iteration t to the player's rows that no episode visited."""
    for slot in range(1, len(table.slots), 2):
        word = table.slots[slot]
        row, n = word >> TAG_BITS, (word & TAG) >> PLAYER_BITS
        if word and word & TAG == tag_of(player, n) and begin_update(table, row, n, t):
            end_update(table, row, n, t)


def add_strategy(
    table: Arrays, row: int, n: int, t: int, weight: float, shares: np.ndarray, first: int
) -> None:
    """Add the strategy of iteration t, times `weight`, to the row's discounted sums."""
    keep, sums = _missed(table, row, t, AVERAGE), row + HEAD + SUMS * n
    table.cells[at(row + LOGS + AVERAGE)] = table.logs[at(t - table.first), AVERAGE]
    for k in range(n):
        cell = at(sums + k)
        table.cells[cell] = table.cells[cell] * keep + weight * shares[at(first + k)]


def _missed(table: Arrays, row: int, t: int, column: int) -> float:
    """The product of the discounts that the row has missed, up to that of iteration t."""
    log = table.logs[at(t - table.first), column] - table.cells[at(row + LOGS + column)]
    return 1.0 if log == 0 else 0.0 if log <= LEAST_LOG else math.exp(min(log, -LEAST_LOG))


def _discount(table: Arrays, row: int, n: int, t: int, regrets: np.ndarray, first: int) -> None:
    """Write the row's regrets as they are after iteration t."""
    positive, negative = _missed(table, row, t, POSITIVE), _missed(table, row, t, NEGATIVE)
    for k in range(n):
        regret = table.cells[at(row + HEAD + k)]
        regrets[at(first + k)] = regret * (positive if regret > 0 else negative)


def _run_rule(table: Arrays, rule: np.ndarray, n: int, regrets: int, weights: int, t: int) -> None:
    span = table.span
    span[0], span[1], span[2] = n, regrets, weights
    run(rule, span, 0, 1, 0, 1, table.schedule[at(t - table.first)], span)


def _normalise(weights: np.ndarray, start: int, n: int, shares: np.ndarray, first: int) -> None:
    total = 0.0
    for k in range(n):
        total += weights[at(start + k)]
    empty = total == 0
    total += n * empty
    for k in range(n):
        shares[at(first + k)] = (weights[at(start + k)] + empty) / total


def _rehash(table: Arrays, old: np.ndarray) -> None:
    for place in range(0, len(old), 2):
        if old[place + 1]:
            slot = _slot(table, old[place], MISSING)
            table.slots[slot], table.slots[slot + 1] = old[place], old[place + 1]


def _insert_all(table: Arrays, keys: np.ndarray, tags: np.ndarray, places: np.ndarray) -> None:
    for i in range(len(keys)):
        places[i] = insert(table, keys[i], tags[i])


def _read_all(
    table: Arrays, keys: np.ndarray, tags: np.ndarray, t: int, average: bool, scratch: Scratch
) -> None:
    first = 0
    for i in range(len(keys)):
        prefetch(table.slots, first_slot(table, keys[min(i + AHEAD, len(keys) - 1)]))
        word, n = table.slots[_slot(table, keys[i], tags[i]) + 1], tags[i] >> PLAYER_BITS
        row = word >> TAG_BITS
        if not word or (average and not _missed(table, row, t, AVERAGE)):
            for k in range(n):
                scratch.shares[first + k] = 1 / n
        elif average:
            _normalise(table.cells, row + HEAD + SUMS * n, n, scratch.shares, first)
        else:
            read_current(table, row, n, t, scratch, first)
        first += n
