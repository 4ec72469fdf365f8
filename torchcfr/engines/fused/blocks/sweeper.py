"""The buffers and threads with which a game is swept in block order, and its scores."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from torchcfr._util.kernels.compiler import compile_kernel, flushing_subnormals
from torchcfr._util.kernels.threads import new_barrier, together
from torchcfr.core.game import Game
from torchcfr.core.payoffs import Payoff
from torchcfr.engines.fused.base import THREAD_WORK, VECTOR_BYTES, payoff_obstacle
from torchcfr.engines.fused.blocks import kernels
from torchcfr.engines.fused.blocks.plan import make_layout

LEVEL_WORK = 20_000  # a thread's sequences at one depth that are worth a meeting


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


class Sweeper:
    """Scores are in float64, whatever the `dtype` of the strategies."""

    def __init__(self, game: Game, batch: tuple[int, ...], dtype: torch.dtype) -> None:
        self.game, self.batch, self.size = game, batch, math.prod(batch)
        self._sequences = [treeplex.num_sequences for treeplex in game.treeplexes]
        self._layouts: list[Any] = [tuple(make_layout(treeplex)) for treeplex in game.treeplexes]
        self._memory = np.empty(0, np.uint8)
        self._for_scores: Buffers | None = None
        self.dtype = np.dtype(f"f{dtype.itemsize}")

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

    def compile(
        self, kernel: Callable[..., None], *arguments: Any, scoring: bool = False, **constants: Any
    ) -> Callable[..., None]:
        """(player, members, *arguments) -> None: `kernel` on as many threads as pay."""
        width, alone = VECTOR_BYTES // (8 if scoring else self.dtype.itemsize), new_barrier(1)
        constants |= {"WIDTH": width, "DTYPE": str(self.dtype), "SCORING": scoring}
        compiled = [
            compile_kernel(
                kernel,
                (np.arange(0), 0, alone, layout, *arguments),
                INDEX=str(layout[2].dtype),
                **constants,
            )
            for layout in self._layouts
        ]

        # `run` must not refer to `self`: a cycle would keep the buffers after the last use.
        players = list(zip(compiled, self._layouts, self._sequences, strict=True))

        def run(player: int, members: np.ndarray, *arguments: Any) -> None:
            kernel, layout, sequences = players[player]
            if len(members) * sequences < THREAD_WORK:
                return kernel(members, 0, alone, layout, *arguments)
            most = min(torch.get_num_threads(), 2 * len(members) * sequences // THREAD_WORK)
            by_member = min(most, len(members))
            by_piece = min(most, sequences // (LEVEL_WORK * len(layout[1])))

            def job(thread: int, barrier: np.ndarray) -> None:
                with flushing_subnormals():
                    if by_piece >= by_member:
                        return kernel(members, thread, barrier, layout, *arguments)
                    mine = members[thread::by_member].copy()
                    kernel(mine, 0, new_barrier(1), layout, *arguments)

            together(job, max(by_member, by_piece, 1))

        return run

    def evaluate(
        self,
        weights: Sequence[np.ndarray],
        out: np.ndarray,
        members: np.ndarray,
        multiply: Any = None,
    ) -> None:
        """As `FusedEngine._evaluate`. `multiply` stands in for the products of the game."""
        (weigh, respond, own), buffers = self._scoring, self.prepare_scores()
        multiply, values = multiply or own, out.shape[1] - len(weights)
        plexes, reach = self.game.treeplexes, buffers.reach
        rows = [t.tie(torch.from_numpy(w)).numpy() for t, w in zip(plexes, weights, strict=True)]
        with flushing_subnormals():
            late = self.game.payoff.linear  # then the first player's reach is not read at first
            for player in range(late, len(plexes)):
                weigh(player, members, reach[player], rows[player])
            for player, utility in enumerate(buffers.utility):
                multiply(player, buffers.reaches, buffers.utilities[player])
                if player == 0 and late:
                    weigh(player, members, reach[player], rows[player])
                if player < values:
                    for member in members:
                        # Unlike a BLAS product, this does not depend on the number of threads.
                        out[member, player] = np.einsum(
                            "s,s", reach[player][member], utility[member]
                        )
                respond(player, members, utility)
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
    def _scoring(self) -> tuple[Any, Any, Any]:
        exact, given = np.zeros((1, 1)), np.zeros((1, 1), self.dtype)
        return (
            self.compile(kernels.find_reach, exact, given, scoring=True),
            self.compile(kernels.respond, exact, scoring=True),
            product_of(self.game.payoff.map(lambda tensor: tensor.detach().double())),
        )
