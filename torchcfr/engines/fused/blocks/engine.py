"""The fused engine for any payoff operator and any number of players.

Kernels sweep the state's own arrays in place, and the operator gives the products in between.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel, flushing_subnormals
from torchcfr.compiler import programs
from torchcfr.core.game import Game
from torchcfr.core.state import Pair, Scores
from torchcfr.engines.base import Task
from torchcfr.engines.fused.base import FusedEngine
from torchcfr.engines.fused.blocks import kernels
from torchcfr.engines.fused.blocks.sweeper import NO_ROUTINE, LevelSweeper, product_of
from torchcfr.minimizers.infoset import STATE


class BlockEngine(FusedEngine):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._sweeper = sweeper = LevelSweeper(self.game, self.batch, self.game.dtype)
        sweeper.prepare_scores()  # first, so that our buffers lie in the final memory
        self._task, self._multiply, updates = task, product_of(self.game.payoff), task.updates()
        self._routines = list(map(sweeper.render, updates))
        self._inputs = list(map(programs.inputs_of, updates))
        self._passed = ["values", *programs.passed_up(updates)]

        rows, marks = np.zeros((1, 1), sweeper.dtype), sweeper.marks[0]  # as in the signatures
        self._find_reach = sweeper.compile(kernels.find_reach, rows, marks, rows)
        pairs = ((rows, rows),) * len(self._passed)
        self._sweep_up = sweeper.compile(
            kernels.sweep_up, marks, pairs, 0, rows, rows, PAIRS=len(pairs)
        )
        if tied := [setting for setting in task.settings if setting.tied]:
            self._mean = sweeper.render(programs.mean(tied[0]))
            arguments = np.arange(0), np.arange(0), rows
            self._tie = compile_kernel(kernels.tie, arguments, DTYPE=str(rows.dtype))

        # Players who update at once all need their utilities before the first does.
        players, alternating = range(len(self.treeplexes)), self.minimizer.alternating
        self._groups = [[player] for player in players] if alternating else [players]
        utility = [len(players) + (0 if alternating else player) for player in players]
        self._buffers = sweeper.buffers(sweeper.dtype, players, utility)
        # The players take turns in these. Pages that no update uses are never taken.
        longest = self._size * max(self.game.payoff.shape)
        self._temporary = cache(lambda name: np.zeros(longest, rows.dtype))

    def _iterate(self, states: Any, schedule: np.ndarray) -> None:
        members, buffers, marks = self._members(), self._buffers, self._sweeper.marks
        turns = [self._turn(turn, states, members) for turn in range(len(self._routines))]
        stale: Sequence[int] = range(len(states))  # the players whose reach is to be found
        with flushing_subnormals():
            for rows in schedule.transpose(0, 2, 1).copy():
                for first, group in product(range(0, len(turns), len(states)), self._groups):
                    for p in stale:
                        found = buffers.reach[p], marks[p], states[p][1]
                        self._find_reach(p, members, lambda _: NO_ROUTINE, *found)
                    for p in group:
                        self._multiply(p, buffers.reaches, buffers.utilities[p])
                    for p in group:
                        turns[first + p](rows)
                    stale = group

    def _turn(self, turn: int, states: Any, members: np.ndarray) -> Callable[[np.ndarray], None]:
        """(rows of the schedule) -> None: one player's update, once its utility is there."""
        (stage, player), used = divmod(turn, len(states)), self._inputs[turn]
        utility, ties = self._buffers.utility[player], self.treeplexes[player].ties

        def temporary(name: str) -> np.ndarray:
            return self._temporary(name)[: utility.size].reshape(utility.shape)

        arrays = dict(zip([*STATE, *self._kept], states[player], strict=True))
        arrays |= {"sequences": self._buffers.reach[player], "utility": utility}
        arrays["values"] = temporary("values") if "utility" in used else utility
        arrays |= {name: temporary(name) for name in used - {*arrays, "lock"}}
        passed = [name for name in self._passed if name in used]
        # A value that is passed up takes the place of its input, unless that is needed again.
        arrays |= {
            programs.ABOVE + n: arrays[n] if ties is None else temporary("above") for n in passed
        }
        pairs = [(arrays[programs.ABOVE + name], arrays[name]) for name in passed]
        pairs += [(utility, utility)] * (len(self._passed) - len(pairs))

        def upward_sweep(routine: Any, count: int, averages: bool) -> Callable[[np.ndarray], None]:
            binding, marks = (
                self._sweeper.bind(routine, player, arrays),
                self._sweeper.marks[player],
            )
            sweep_up = partial(self._sweep_up, player, members, binding, marks, tuple(pairs), count)
            average = arrays["average"] if averages else np.zeros((1, 0), utility.dtype)
            return lambda rows: sweep_up(rows, average)

        update = upward_sweep(self._routines[turn], len(passed) * (ties is None), stage == 0)
        mean = upward_sweep(self._mean, 1, False) if ties is not None and "values" in used else None

        def run(rows: np.ndarray) -> None:
            for name in passed:
                if arrays[name] is not utility:
                    arrays[name][:] = utility if name == "values" else 0
            if "counterfactual_reach" in used:
                others = self._task.reach(player, self._buffers.reaches)
                arrays["counterfactual_reach"][:] = self._rows(others.expand(*self.batch, -1))
            if mean:
                mean(rows)
            for name in () if ties is None else used & {"utility", "values"}:
                self._tie(members, np.require(ties, np.int64, ["C", "W"]), arrays[name])
            update(rows)

        return run

    def _evaluate(self, weights: Any, scores: np.ndarray) -> None:
        self._sweeper.evaluate(weights, scores, self._members())

    def precise(self, exact: Game) -> Callable[[Pair], Scores]:
        members, multiply = np.arange(self._size), product_of(exact.payoff)
        evaluate = partial(self._sweeper.evaluate, members=members, multiply=multiply)
        return partial(self._scores, evaluate, dtype=torch.float64)
