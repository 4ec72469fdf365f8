"""The fused engine for games of cards, such as hold'em: the boards traversal."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.kernels.simd import converts_halves
from torchcfr._util.kernels.stored import as_array
from torchcfr.compiler import programs
from torchcfr.compiler.tracing import Program
from torchcfr.core.game import Game
from torchcfr.core.scoring import reaches_of
from torchcfr.core.state import Pair, Scores, State
from torchcfr.engines.base import Task, payoff_obstacle
from torchcfr.engines.eager import TorchEngine
from torchcfr.engines.fused.base import FusedEngine
from torchcfr.engines.fused.holdem.sweeper import PLAYERS, BoardSweeper, Run, routine_of
from torchcfr.engines.fused.holdem.traversal import WIDEST
from torchcfr.errors import InputError
from torchcfr.games.limits import FEWEST_MATCHED
from torchcfr.games.public.bordered import BorderedPayoff, cards_of
from torchcfr.games.public.ranked import RankedPayoff
from torchcfr.minimizers import BUILTIN
from torchcfr.minimizers.compression import COMPRESSED, compressed
from torchcfr.minimizers.infoset import STATE

# How kernels see the arrays of a state in 16 bits.
HALVES = {name: as_array(torch.zeros(1, dtype=dtype)).dtype for name, dtype in COMPRESSED.items()}
HAND_BYTES = 36  # for each hand on each board: its column, strength and fields, as they are sorted


class HoldemEngine(FusedEngine):
    compresses = rounds = True
    schedules_members = False

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        if task.compress and not (self.game.zero_sum or self.minimizer.alternating):
            raise InputError(
                "With rake or ICM, simultaneous updates keep a joint average, which 16 bits cannot "
                "certify. Leave out compress or alternating=false."
            )
        updates = task.updates(from_reach=True)
        self._task, self._matching, self._turns = task, self.matches(task), np.arange(len(updates))
        self._reads = {name for update in updates for name in update.reads}
        self._sweeper = sweeper = BoardSweeper(self.game, self.batch, _inputs_of(updates))

        if self._matching:
            updates += [programs.extension(setting) for setting in task.settings]
            updates = list(map(programs.matching, updates, 2 * task.settings))
        stored = {name: dtype.name for name, dtype in HALVES.items() if task.compress}
        self._updates = [routine_of(update, sweeper.form, **stored) for update in updates]
        schedule = np.zeros((1, 1), sweeper.form.dtype)
        strategy = np.zeros(1, stored.get("strategy", schedule.dtype))
        self._advance = sweeper.compile(strategy, schedule, MATCHING=self._matching)
        self._score = sweeper.kernel
        sweeper.scoring(strategy.dtype)  # now, so that compiling is not counted as solving

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        narrow = task.game.dtype == torch.float32 and converts_halves()
        if task.compress and not (narrow and _is_plain(task)):
            return "cannot compress this state"
        payoff = cards_of(task.game.undivided.payoff)
        return super().obstacle(task) or payoff_obstacle(payoff, RankedPayoff, "deal")

    @classmethod
    def matches(cls, task: Task) -> bool:
        algo, large = task.minimizer, sum(task.game.undivided.payoff.shape) >= FEWEST_MATCHED
        # A user's own hooks may read the strategy.
        wanted = task.compress or (large and type(algo) in BUILTIN)
        return wanted and algo.alternating and _is_plain(task) and programs.plays_regrets(task.rule)

    @classmethod
    def bytes(cls, task: Task) -> int:
        if any("counterfactual_reach" in update.reads for update in task.updates(from_reach=True)):
            return super().bytes(task) + TorchEngine.bytes(task)  # torch finds that reach
        # Simultaneous updates face a copy of the first player's strategy.
        return super().bytes(task) + task.array_bytes * (not task.minimizer.alternating)

    @classmethod
    def buffer_bytes(cls, task: Task) -> int:
        """The sorted hands, and each thread's `Work` and sums, in the certificate's float64."""
        layout = cast(RankedPayoff, cards_of(task.game.payoff)).layout
        inputs, streets = len(_inputs_of(task.updates(from_reach=True))), layout.streets
        reaches = 2 if isinstance(task.game.payoff, BorderedPayoff) else 1
        rows = (reaches + inputs) * sum(max(side.height for side in own.sides) for own in streets)
        rows += 2 * 4 * WIDEST  # the lanes in which a sweep faces and wins
        for street in streets[1:]:  # a line has both reaches, and a sum for each halving of parts
            sums = 1 + len(street.boards).bit_length() * (street is streets[1])
            rows += (2 + inputs * sums) * len(street.sides[0].entries)
        threads = min(torch.get_num_threads(), math.prod(task.batch) * len(streets[-1].boards))
        hands = sum(len(street.boards) for street in streets) * sum(map(len, layout.hands))
        pitch = max(map(len, layout.hands)) + 2 * WIDEST
        return hands * HAND_BYTES + threads * rows * pitch * 8

    def advance(self, state: State, schedule: Tensor) -> State:
        state = replace(state, strategy=()) if self._matching else state
        state = compressed(state) if self._task.compress else state
        if not self._matching:
            return super().advance(state, schedule)
        # The average has the strategy's type, and stands in for it. Nothing reads it as one.
        state = super().advance(replace(state, strategy=state.average), schedule)
        return replace(state, strategy=())

    def precise(self, exact: Game) -> Callable[[Pair], Scores]:
        self._sweeper.drop_tables()
        scorer = BoardSweeper(exact, self.batch, certifies=True)

        def score(weights: Pair) -> Scores:
            # A river's tables are as large as its state, so only one sweeper at a time has any.
            self._sweeper.drop_tables()
            scores = scorer.score(weights)
            scorer.drop_tables()
            return scores

        return score

    def _iterate(self, states: Any, schedule: np.ndarray) -> None:
        arrays = [dict(zip([*STATE, *self._kept], state, strict=True)) for state in states]
        if others := "counterfactual_reach" in self._reads:
            for own in arrays:
                own["counterfactual_reach"] = np.empty_like(own["regret"])
        binding, turns = self._sweeper.bind(self._updates, arrays), self._turns
        share = partial(self._sweeper.share, members=self._members().tolist())

        def play(turns: np.ndarray, faced: Any, rows: np.ndarray, member: int, run: Run) -> None:
            strategies = tuple(own[member] for own in faced)
            averages = tuple(own["average"][member] for own in arrays)
            own_rows = np.array(rows[..., member % rows.shape[-1]], order="C")
            run(self._advance, binding, turns, strategies, averages, own_rows)

        latest = [own["strategy"] for own in arrays]
        if self.minimizer.alternating and not others:
            return share(partial(play, turns, latest, schedule), len(schedule))
        for rows, pair in product(schedule[:, None], turns.reshape(-1, 2)):
            faced = latest if self.minimizer.alternating else [latest[0].copy(), latest[1]]
            for player, own in enumerate(arrays):
                if others:
                    own["counterfactual_reach"][:] = self._counterfactual_reach(player, faced)
                share(partial(play, pair[player:][:1], faced, rows), 1)

    def _counterfactual_reach(self, player: int, strategies: Sequence[np.ndarray]) -> np.ndarray:
        tensors = tuple(torch.from_numpy(own).view(*self.batch, -1) for own in strategies)
        return self._rows(self._task.reach(player, reaches_of(self.game, tensors)))

    def _evaluate(self, weights: Any, scores: np.ndarray) -> None:
        self._sweeper.evaluate(weights, scores, self._members().tolist())

    def _is_small(self) -> bool:
        lean = self._task.compress or self._matching
        in_python = lean or self._sweeper.division or not self.minimizer.alternating
        return not in_python and min(torch.get_num_threads(), self._sweeper.traversal.parts) < 2

    def fixed(self) -> tuple[Any, ...]:
        return self._sweeper.fixed()

    def iteration(self, states: Any) -> tuple[Any, ...]:
        arrays = [dict(zip(STATE, state, strict=True)) for state in states]
        given = (tuple(own[name][0] for own in arrays) for name in ("strategy", "average"))
        utility = "utility" in self._sweeper.form.inputs
        return self._sweeper.bind(self._updates, arrays)(0, 0), PLAYERS, utility, *given

    def evaluation(self, weights: Any, scores: np.ndarray) -> tuple[Any, ...]:
        return self._sweeper.evaluation(weights, scores)

    def _rows(self, tensor: Tensor) -> np.ndarray:
        return self._sweeper.rows(tensor)


def _inputs_of(updates: Sequence[Program]) -> list[str]:
    """The tables that these read from below. If none reads the values, those stay the utility."""
    reads = {name for update in updates for name in update.reads}
    return ["values", *["utility"] * (reads >= {"utility", "values"}), *programs.passed_up(updates)]


def _is_plain(task: Task) -> bool:
    trembles = any(setting.trembles for setting in task.settings)
    return not (task.local or trembles or isinstance(task.game.payoff, BorderedPayoff))
