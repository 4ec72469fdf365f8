"""From strategies near an equilibrium to an exact one, in one game in float64 on the CPU.

What a strategy guarantees does not depend on the other one, so each player's best is kept by
itself, wherever it came from. Shapes: S a player's sequences.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchcfr.core.payoffs import SparsePayoff
from torchcfr.core.treeplex import Treeplex
from torchcfr.minimizers.finish.floating import nearest_indifferent, optima
from torchcfr.minimizers.finish.precise import solve_precisely
from torchcfr.minimizers.finish.program import Budget, LinearProgram, Plans, restrict

PLAYED = 1e-4  # an action is in the first support if it has this probability
ROUNDS = 2  # of solving on a support and mending it, for each method
TINY = 32  # up to so many sequences in all, long decimals take less time than SciPy
WIDE = 1 / 3  # with this share of the sequences, two restricted programs cost as much as the whole
# As shares of a sum's terms: the rounding allowed for in a score, and a margin well above it.
ROUNDING, MARGIN = 2.0**-52, 2.0**-49
UNEVEN = 100  # a margin is needless unless a payoff is this many times the smallest
# As shares of the payoffs in play: exploitability that counts as none, and what is too little to
# be worth starting again after HiGHS has refined a whole program.
EXACT, CLOSE = 2e-14, 5e-13

Candidates = Iterator[dict[int, Tensor]]  # player -> a strategy [S]


class Search:
    """`least` is the size of the smallest payoff, which stands in where those in play are all 0."""

    def __init__(
        self,
        treeplexes: Sequence[Treeplex],
        payoff: SparsePayoff,
        start: Sequence[Tensor],
        least: float,
    ) -> None:
        self._plexes, self._payoff, self._start, self._least = treeplexes, payoff, start, least
        self._sizes = payoff.map(torch.abs)
        self.best = list(start)  # [S] each player's safest strategy so far
        self._gap = math.inf  # their exploitability, as a share of the payoffs in play
        self._support = [strategy > min(PLAYED, 1 / len(strategy)) for strategy in start]
        # The number of variables: sequences that play gets to, at infosets where it mixes.
        self.size = sum(
            int((plex.reach(support.double()) * (plex.infoset_sum(support.double()) > 1)).sum())
            for plex, support in zip(treeplexes, self._support, strict=True)
        )

    def run(self, budget: Budget) -> None:
        """Improve `best` until it is exact, or the budget or the methods run out."""
        conceded = [self._concedes(player, self.best[player]) for player in (0, 1)]
        for candidates in self._candidates(budget):
            for player, strategy in candidates.items():
                if (figure := self._concedes(player, strategy)) < conceded[player]:
                    self.best[player], conceded[player] = strategy, figure
            x, y = map(Treeplex.reach, self._plexes, self.best)
            in_play = max(float((x * self._sizes.matvec(y)).sum()), self._least)
            self._gap = sum(conceded) / 2 / in_play
            if self._gap <= EXACT:
                return
            budget.seconds()

    def _candidates(self, budget: Budget) -> Candidates:
        """The cheap ones come first."""
        sequences = sum(self._payoff.shape)
        if sequences > TINY:
            for player in (0, 1):
                yield from self._by_equations(player)
            if not budget.pivots:
                return
            if self.size < WIDE * sequences:
                yield from self._by_restricted_programs(budget)
            for player, whole in self._whole_programs():
                yield from (self._strategies(player, whole, p) for p in optima(whole, budget))
                if self._gap <= CLOSE:
                    return
        for player, whole in self._whole_programs():
            if (plans := solve_precisely(whole, budget)) is None:
                return
            yield self._strategies(player, whole, plans)

    def _whole_programs(self) -> Iterator[tuple[int, LinearProgram]]:
        """One, whose dual is the other strategy. Then each player's, with slightly worse payoffs.

        Where large payoffs cancel, only such a margin keeps a guarantee through rounding.
        """
        yield 0, (whole := self._restrict(0))
        for player in (0, 1) if whole.sizes.max() > UNEVEN * self._least else ():
            whole = self._restrict(player)
            yield player, whole._replace(values=whole.values - MARGIN * abs(whole.values))

    def _by_equations(self, player: int) -> Candidates:
        """Make the opponent indifferent within its support, and then between more actions."""
        own, other, start = self._support[player], self._support[1 - player], self._start[player]
        for _ in range(ROUNDS):
            program = self._restrict(player, own, other)
            if (plan := nearest_indifferent(program, program.own.plan(start))) is None:
                return
            strategy = program.own.strategy(plan, start)
            yield {player: strategy}
            lacking = self._lacking(1 - player, other, strategy[None])
            if not (lacking.any() or (plan < 0).any()):
                return
            own, other = own & (strategy > 0), other | lacking

    def _by_restricted_programs(self, budget: Budget) -> Candidates:
        """A player keeps to a support, which grows by the best responses that it lacks."""
        support, duals, grown = list(self._support), list(self.best), [0, 1]
        for _ in range(ROUNDS):
            for player in grown:
                program = self._restrict(player, support[player])
                if (plans := next(optima(program, budget), None)) is None:
                    return
                yield (strategies := self._strategies(player, program, plans))
                duals[1 - player] = strategies[1 - player]
            faced = [torch.stack([self.best[p], duals[p]]) for p in (1, 0)]
            lacking = list(map(self._lacking, (0, 1), support, faced))
            support = list(map(torch.logical_or, support, lacking))
            grown = [player for player in (0, 1) if lacking[player].any()]

    def _restrict(self, player: int, *supports: Tensor) -> LinearProgram:
        return restrict(self._plexes, self._payoff, player, *supports)

    def _strategies(self, player: int, program: LinearProgram, plans: Plans) -> dict[int, Tensor]:
        sides = zip((player, 1 - player), program[:2], plans, strict=True)
        return {p: side.strategy(plan, self.best[p]) for p, side, plan in sides}

    def _lacking(self, player: int, support: Tensor, faced: Tensor) -> Tensor:
        """[S] best responses to any of `faced` [k, S], at infosets where `support` [S] has none."""
        treeplex, reach = self._plexes[player], self._plexes[1 - player].reach(faced)
        values = treeplex.best_action_values(self._payoff.utility(player, reach))
        best = treeplex.greedy(values)
        reached = treeplex.reach((support | (best > 0)).double()) > 0
        # Where the support is as good but for rounding, it lacks nothing.
        slack = EXACT * self._sizes.utility(player, reach).abs().amax(-1, keepdim=True)
        kept = treeplex.greedy(values + slack * support) * support
        return ((best > 0) & reached & (treeplex.infoset_sum(kept) == 0)).any(0)

    def _concedes(self, player: int, strategy: Tensor) -> float:
        """The most that the opponent can earn against `strategy` [S], rounded up."""
        reach, opponent = self._plexes[player].reach(strategy), 1 - player
        error = ROUNDING * self._sizes.utility(opponent, reach).abs()
        utility = self._payoff.utility(opponent, reach) + error
        return float(self._plexes[opponent].best_action_values(utility)[0])
