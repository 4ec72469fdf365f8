"""The block layout for a local minimizer. Shapes are those of `kernels`."""

from typing import Any

import numpy as np
import torch

from torchcfr._util.kernels.lanes import write
from torchcfr.engines.base import Task
from torchcfr.engines.fused.blocks.engine import BlockEngine
from torchcfr.engines.fused.blocks.kernels import share_depth
from torchcfr.engines.fused.blocks.plan import BlockLayout
from torchcfr.engines.fused.blocks.sweeps import collect, locate, mean
from torchcfr.engines.fused.updates import (
    FLOOR,
    OTHERS,
    REGRET,
    SEQUENCES,
    SLACK,
    UTILITY,
    VALUES,
    Update,
)

# Given their values by `compile_kernel`.
WIDTH = 8
update: Any = None


class LocalBlockEngine(BlockEngine):
    def _compile(self, task: Task) -> None:
        update, sweeper = Update.of(task), self._sweeper
        self._uses, self._task = update.uses(), task
        self._stages, self._passed = (
            len(self._uses) // len(self.treeplexes),
            REGRET + 3 + len(self._kept),
        )
        rows = np.zeros((1, 1), sweeper.dtype)
        self._back_up = sweeper.compile(back_up, rows, rows, rows)
        arguments = (rows,) * len(update.names), rows, 0, self._uses[0], 0
        self._sweep = sweeper.compile(sweep, *arguments, update=update)
        # The players take turns in these. Pages that no update uses are never taken.
        longest = self._size * max(treeplex.num_sequences for treeplex in self.treeplexes)
        spare = np.zeros((1 + len(update.names), longest), sweeper.dtype)
        self._arrays = []
        for treeplex in self.treeplexes:
            size = self._size * treeplex.num_sequences
            arrays = [row[:size].reshape(self._size, -1) for row in spare]
            if treeplex.constrained:
                bounds = (
                    b.expand(self._size, -1).contiguous() for b in treeplex.bounds(self.game.dtype)
                )
                arrays[FLOOR], arrays[SLACK] = map(self._rows, bounds)
            self._arrays.append(arrays)

    def _learn(self, player: int, stage: int, members: np.ndarray, state: Any, rows: Any) -> None:
        *arrays, expected = self._arrays[player]
        treeplex, turn = self.treeplexes[player], stage * len(self.treeplexes) + player
        uses, (_, strategy, average, *_) = self._uses[turn], state
        arrays[UTILITY] = self._buffers.utility[player]
        arrays[SEQUENCES], arrays[REGRET : self._passed] = self._buffers.reach[player], state
        if uses[VALUES]:
            arrays[VALUES][:] = arrays[UTILITY]
            self._back_up(player, members, arrays[VALUES], strategy, expected)
        for name in (UTILITY, VALUES):
            if uses[name] and treeplex.ties is not None:
                arrays[name][:] = treeplex.tie(torch.from_numpy(arrays[name])).numpy()
        if uses[OTHERS]:
            others = self._task.reach(player, self._buffers.reaches)
            arrays[OTHERS][:] = self._rows(others.expand(*self.batch, -1))
        for name in range(self._passed, len(arrays)):
            if uses[name]:
                arrays[name].fill(0)
        self._sweep(player, members, tuple(arrays), rows, turn, uses, self._passed)
        if stage == 0:
            average[members, 0] = average[members, 0] * rows[members % len(rows), 0] + 1


def back_up(
    members: np.ndarray,
    thread: int,
    team: np.ndarray,
    room: np.ndarray,
    tables: Any,
    utilities: np.ndarray,
    strategies: np.ndarray,
    spare: np.ndarray,
) -> None:
    """The upward sweep: utilities ← the action values under the strategies."""
    layout = BlockLayout(*tables)
    for member in members:
        values, strategy, expected = utilities[member], strategies[member], spare[member]
        for depth in range(len(layout.levels) - 2, -1, -1):
            for piece in share_depth(thread, team, layout, depth):
                collect(layout, piece, expected, values)
                start, end, stride, width, _ = locate(layout, piece)
                for first in range(start, start + width, WIDTH):
                    column = first, end, stride, start + width - first
                    write(expected, first, mean(column, strategy, values), column[3])


def sweep(
    members: np.ndarray,
    thread: int,
    team: np.ndarray,
    room: np.ndarray,
    tables: Any,
    arrays: Any,  # each [B, S], as the update takes them
    rows: np.ndarray,
    turn: int,
    uses: np.ndarray,
    passed: int,  # the first array that values are passed up in
) -> None:
    layout = BlockLayout(*tables)
    for member in members:
        row, offset = rows[min(member, len(rows) - 1)], member * arrays[REGRET].shape[1]
        for depth in range(len(layout.levels) - 2, -1, -1):
            for piece in share_depth(thread, team, layout, depth):
                for name in range(passed, len(arrays)):
                    if uses[name]:
                        collect(layout, piece, arrays[name][member], arrays[name][member])
                start, end, stride, width, _ = locate(layout, piece)
                actions = (end - start + stride - 1) // stride
                for first in range(start, start + width, WIDTH):
                    count = start + width - first
                    update(turn, arrays, 0, offset + first, stride, actions, count, row, WIDTH, 1)
