"""The buffers and threads with which a game is swept in block order, and its scores."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel, flushing_subnormals
from torchcfr._util.kernels.team import as_team, new_team
from torchcfr.compiler import programs
from torchcfr.compiler.llvm import CallingConvention, Port, Routine, bind, render
from torchcfr.compiler.tracing import Program, setting_of
from torchcfr.core.game import Game
from torchcfr.core.payoffs import Payoff
from torchcfr.core.state import Pair, Scores
from torchcfr.engines.base import most_actions, payoff_obstacle
from torchcfr.engines.fused.base import VECTOR_BYTES, locks_of, scores_by
from torchcfr.engines.fused.blocks import kernels, plan
from torchcfr.engines.fused.blocks.plan import WIDEST, make_layout
from torchcfr.engines.fused.blocks.sweeps import AHEAD
from torchcfr.engines.fused.threads import split_threads
from torchcfr.engines.sweeper import Sweeper

LEVEL_WORK = 20_000  # a thread's sequences at one depth that are worth waiting for the others
# (thread) -> a routine that is bound for it
Binding = Callable[[int], np.ndarray]
NO_ROUTINE = np.zeros(0, np.int64)


def product_of(payoff: Payoff) -> Callable[..., None]:
    """`utility_into`, unless it is inherited and would ignore what a subclass overrides."""
    if payoff_obstacle(payoff, Payoff, "utility_into"):
        return partial(Payoff.utility_into, payoff)
    return payoff.utility_into


class Buffers:
    """Each player's reach and utility, as tensors [..., S] and as arrays [B, S] of one memory."""

    def __init__(self, arrays: Sequence[np.ndarray], players: int, batch: tuple[int, ...]) -> None:
        tensors = [torch.from_numpy(array).view(*batch, -1) for array in arrays]
        self.reach, self.utility = arrays[:players], arrays[players:]
        self.reaches, self.utilities = tuple(tensors[:players]), tensors[players:]


class LevelSweeper(Sweeper):
    """Scores are in float64, whatever the `dtype` of the strategies."""

    def __init__(self, game: Game, batch: tuple[int, ...], dtype: torch.dtype) -> None:
        self.game, self.batch, self.size = game, batch, math.prod(batch)
        self._sequences = [treeplex.num_sequences for treeplex in game.treeplexes]
        self.dtype = np.dtype(f"f{dtype.itemsize}")
        width = VECTOR_BYTES // self.dtype.itemsize
        self._layouts: list[Any] = [tuple(make_layout(own, width)) for own in game.treeplexes]
        self._actions, self._locks = most_actions(game), list(map(locks_of, game.treeplexes))
        self._memory = np.empty(0, np.uint8)
        self._for_scores: Buffers | None = None
        # [B, columns] for each player, 0 where the reach in its buffer is known to be 0
        self.marks = [
            np.ones((self.size, treeplex.num_infosets // width + len(layout[0]) + 1), np.uint8)
            for treeplex, layout in zip(game.treeplexes, self._layouts, strict=True)
        ]
        longest = max(layout[0][:, plan.INFOSETS].max(initial=0) for layout in self._layouts)
        self._scratch = cache(lambda thread: np.zeros(longest + WIDEST))

    def buffers(self, dtype: Any, reach: Sequence[int], utility: Sequence[int]) -> Buffers:
        """Players who are given one number share a buffer. So do all calls, as far as they can."""
        places, sequences = [*reach, *utility], self._sequences * 2
        lengths = np.zeros(max(places) + 1, np.int64)
        np.maximum.at(lengths, places, np.multiply(sequences, self.size))
        needed = int(lengths.sum()) * np.dtype(dtype).itemsize
        if needed > len(self._memory):
            self._memory = np.zeros(needed, np.uint8)  # its pages are taken when first written
            self._for_scores = None
        whole, starts = self._memory[:needed].view(dtype), lengths.cumsum() - lengths
        arrays = [
            whole[starts[place] :][: self.size * count].reshape(self.size, count)
            for place, count in zip(places, sequences, strict=True)
        ]
        return Buffers(arrays, len(reach), self.batch)

    def render(self, program: Program, scoring: bool = False) -> Routine:
        """Its arrays are [B, S], but for the locks [S] and a thread's scratch with the "reach"."""
        return _render(program, self.dtype, scoring)

    def bind(self, routine: Routine, player: int, arrays: Mapping[str, np.ndarray]) -> Binding:
        tremble, scratch, actions = (
            self.game.treeplexes[player].tremble,
            self._scratch,
            self._actions,
        )
        arrays = {**arrays, "lock": self._locks[player]}

        @cache
        def bound(thread: int) -> np.ndarray:
            own = {**arrays, "reach": scratch(thread)}
            return bind([routine], [own], [tremble], actions)[0]

        return bound

    def compile(
        self, kernel: Callable[..., None], *arguments: Any, scoring: bool = False, **constants: Any
    ) -> Callable[..., None]:
        """(player, members, binding, *arguments) -> None: `kernel` on as many threads as pay."""
        dtype, alone, scratch_of = (
            np.dtype(np.float64) if scoring else self.dtype,
            new_team(1),
            self._scratch,
        )
        constants |= {"WIDTH": VECTOR_BYTES // dtype.itemsize, "DTYPE": dtype.char}
        scratch = scratch_of(0).view(dtype)
        example = np.arange(0), 0, alone, scratch, NO_ROUTINE, self._layouts[0], *arguments
        compiled = compile_kernel(kernel, example, **constants)

        # `run` must not refer to `self`: a cycle would keep the buffers after the last use.
        players = list(zip(self._layouts, self._sequences, strict=True))

        def run(player: int, members: np.ndarray, binding: Binding, *arguments: Any) -> None:
            layout, sequences = players[player]
            parts, work = sequences // (LEVEL_WORK * len(layout[1])), 2 * sequences
            teams, threads = split_threads(torch.get_num_threads(), len(members), parts, work)
            if teams == threads == 1:
                return compiled(members, 0, alone, scratch, binding(0), layout, *arguments)

            def job(thread: int, team: np.ndarray) -> None:
                own = scratch_of(thread).view(dtype), binding(thread), layout, *arguments
                if teams == 1:
                    return compiled(members, thread, team, *own)
                compiled(members[thread::teams].copy(), 0, new_team(1), *own)

            as_team(job, teams * threads)

        return run

    def score(self, weights: Pair) -> Scores:
        rows = [own.numpy().reshape(self.size, -1) for own in weights]
        evaluate = partial(self.evaluate, rows, members=np.arange(self.size))
        return scores_by(evaluate, self.game, self.batch, torch.float64)

    def evaluate(
        self,
        weights: Sequence[np.ndarray],
        out: np.ndarray,
        members: np.ndarray,
        multiply: Any = None,
    ) -> None:
        """As `FusedEngine._evaluate`. `multiply` stands in for the products of the game."""
        (descend, best_response, routines, own), buffers = self._scoring, self.prepare_scores()
        multiply, values = multiply or own, out.shape[1] - len(weights)
        plexes, reach = self.game.treeplexes, buffers.reach
        rows = [t.tie(torch.from_numpy(w)).numpy() for t, w in zip(plexes, weights, strict=True)]
        linear = self.game.payoff.linear  # then the first player's utility needs no own reach
        for marks in self.marks:
            marks.fill(1)  # scores write over the buffers of the iterations

        def find_sequence_form(p: int) -> None:
            binding = self.bind(routines[p][0], p, {"weights": rows[p], "sequences": reach[p]})
            descend(p, members, binding, reach[p], self.marks[p], reach[p])

        with flushing_subnormals():
            for player in range(int(linear), len(plexes)):
                find_sequence_form(player)
            for player, utility in enumerate(buffers.utility):
                multiply(player, buffers.reaches, buffers.utilities[player])
                if player == 0 and linear:
                    find_sequence_form(player)
                sums = np.zeros((self.size, len(self._layouts[player][0]) * (player < values)))
                at_root, arrays = (
                    utility[members, 0],
                    {"values": utility, programs.EXPECTED: utility},
                )
                binding = self.bind(routines[player][1], player, arrays)
                best_response(player, members, binding, utility, reach[player], sums)
                if player < values:
                    out[members, player] = at_root + sums[members].sum(1)
                out[members, values + player] = utility[members, 0]

    def prepare_scores(self) -> Buffers:
        """Compile what `evaluate` runs, and give its buffers. A zero-sum game has one reach."""
        if self._for_scores is None:
            count, _ = len(self._sequences), self._scoring
            shared = self.game.zero_sum and self.game.payoff.linear
            reach = [1, 1] if shared else range(1, count + 1)
            self._for_scores = self.buffers(np.float64, reach, [0] * count)
        return self._for_scores

    @cached_property
    def _scoring(self) -> tuple[Any, Any, list[list[Routine]], Any]:
        exact, both = np.zeros((1, 1)), (programs.sequence_form, programs.best_response)
        sides = map(setting_of, self.game.treeplexes)
        return (
            self.compile(kernels.find_reach, exact, self.marks[0], exact, scoring=True),
            self.compile(kernels.best_response, exact, exact, exact, scoring=True),
            [[self.render(program(side), scoring=True) for program in both] for side in sides],
            product_of(self.game.payoff.map(lambda tensor: tensor.detach().double())),
        )


@cache
def _render(program: Program, given: np.dtype, scoring: bool) -> Routine:
    dtype = np.dtype(np.float64) if scoring else given
    width, stored = VECTOR_BYTES // dtype.itemsize, {"weights": given.name, "lock": "float64"}

    def port(name: str) -> Port:
        if name == "reach":
            return Port(dtype.name, None, padded=True)
        marks = plan.MARK if name == "sequences" and not scoring else None
        place = stored.get(name, dtype.name), plan.START, plan.STRIDE
        return Port(*place, shifted=name != "lock", streamed=True, marks=marks)

    convention = CallingConvention(
        dtype.name, width, plan.MARK + 1, plan.ACTIONS, plan.INFOSETS, AHEAD * width
    )
    return render(program, convention, port)
