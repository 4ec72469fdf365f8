"""CFR-D (Burch, Johanson and Bowling 2014): a whole policy from a game with a depth limit.

Shapes: L leaves, H hands, S rooted sequences.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.precision import plain_modes
from torchcfr.core.game import Game
from torchcfr.core.policy import Policy
from torchcfr.core.subgames import Subgame
from torchcfr.errors import InputError, check_amount, check_count
from torchcfr.minimizers import DCFR, Minimizer, as_minimizer
from torchcfr.search.depth.game import LimitedGame
from torchcfr.search.depth.leaves import Leaves, StateLeaves, parts_of
from torchcfr.search.depth.payoff import DepthLimitedPayoff
from torchcfr.search.resolving import resolve_cut
from torchcfr.solver.solver import Solver

# Leaf values jump with the beliefs, so short steps and a late average do best.
STEADY = DCFR(alpha=5, beta=0, gamma=4)
# Leaves in one gadget. All wait for the hardest, and an exact finish takes more than linear time.
MOST_JOINED = 64


@plain_modes
@torch.no_grad()
def solve_in_parts(
    game: Game, algo: str | Minimizer | None = None, iterations: int = 1000, target: float = 1e-5
) -> Policy:
    """A policy of `game` without its depth limit, and with its beliefs, locks and tremble.

    `algo` runs `iterations` above the limit. Each subgame below is then solved again, to `target`,
    so that no opposing hand earns more there than it did on average over those iterations.
    The default is `DCFR(alpha=5, beta=0, gamma=4)`.
    """
    if not (isinstance(game, LimitedGame) and isinstance(game.leaves, StateLeaves)):
        raise InputError(
            "Give an enumerated or a public game that torchcfr.cut has cut. In hold'em or a "
            "poker, solve the cut game, lock its strategy in the whole game, and solve that."
        )
    iterations, target = check_count("iterations", iterations, 1), check_amount("target", target)
    algo = (STEADY if algo is None else as_minimizer(algo)).planned(iterations)
    uncut, limited = game.uncut(), game.limited_payoff
    averages = Averages(iteration_weights(algo, iterations).tolist())
    given = limited.trunk, limited.leaves, limited.function, limited.constant_sum
    averaging = game.with_limited_payoff(AveragingPayoff(*given, averages=averages))
    Solver(averaging, algo).step(iterations)

    source, strategies = game.state.game, []
    to_source = partial(convert, device=source.device, dtype=source.dtype)  # `game` may have moved
    parts = [(part, part.state.cut()) for part in parts_of(game.leaves.states, MOST_JOINED)]
    for player, treeplex in enumerate(source.treeplexes):
        reach, values = averages.faced[1 - player], averages.values[1 - player]
        whole, above = treeplex.uniform(game.batch_shape, source.dtype), game.as_subgame.cut
        trunk = above.treeplexes[player].normalize(reach[..., above.num_hands(player) :])
        whole[..., above.sources[player][1:]] = to_source(trunk[..., 1:])
        beliefs = limited.leaves.reach(player, reach)
        # A part's error is the sum of its leaves'. However rare, each leaf is to weigh 1 in it.
        met = limited.leaves.meet(1 - player, beliefs).sum(-1, keepdim=True).clamp(max=1)
        tables = tuple(to_source(table / (met + (met == 0))) for table in (beliefs, values))
        for part, cut in parts:
            found = part.pick(tables[::-1] if player else tables)
            belief, held, sources = found[player], found[1 - player], cut.sources[player][1:]
            if len(sources) and belief.any():
                played = resolve_cut(cut, player, belief, held, "resolve", target=target)
                whole[..., sources] = to_source(played[..., 1:])
        if isinstance(uncut, Subgame):
            whole = whole[..., uncut.origin.sources[player]]
        strategies.append(convert(whole, uncut.device, uncut.dtype))
    return Policy(uncut, tuple(strategies))


@dataclass
class Averages:
    """For each player, the averages over that player's updates."""

    shares: Sequence[float]  # of the iterations
    values: list[Any] = field(default_factory=lambda: [0, 0])  # [..., L, H] counterfactual
    faced: list[Any] = field(default_factory=lambda: [0, 0])  # [..., S] the opponent's reach
    calls: int = 0  # an engine makes one for each player in each iteration


@dataclass(frozen=True, eq=False)
class AveragingPayoff(DepthLimitedPayoff):
    averages: Averages = field(kw_only=True)

    def counterfactual_values(
        self, leaves: Leaves, player: int, reaches: Sequence[Tensor]
    ) -> Tensor:
        values, averages = super().counterfactual_values(leaves, player, reaches), self.averages
        share, averages.calls = averages.shares[averages.calls // 2], averages.calls + 1
        averages.values[player] = averages.values[player] + share * values
        averages.faced[player] = averages.faced[player] + share * reaches[1 - player]
        return values


def iteration_weights(algo: Minimizer, iterations: int) -> Tensor:
    """[iterations] the share of each in the average strategy."""
    times = torch.arange(1, iterations + 1, dtype=torch.float64)
    reviewed = algo.next_review(0) <= iterations or algo.reads_memory
    if reviewed or algo.batch_shape or getattr(algo, "stages", 1) > 1:
        raise InputError(
            f"Search averages the values of each iteration, which {algo.name} does not allow. Use "
            "one setting of a method with one update an iteration and no restarts, such as dcfr."
        )
    factors = torch.as_tensor(algo.planned(iterations).schedule(times, {})[0]).expand_as(times)
    weights = torch.cat([factors[1:], times[:1]]).flip(0).cumprod(0).flip(0).detach()
    return weights / weights.sum()
