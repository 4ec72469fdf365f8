"""The exact finish of `auto`: when to try it, and for which members of a batch.

It changes no iterate. Its memory: "exact/0" and "exact/1" [..., S] the best strategies that it
found, "exact" [...] their exploitability, and "earlier" [...] the answer's at the last power of 2.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.payoffs import SparsePayoff
from torchcfr.core.payoffs.sparse import ListedPayoff
from torchcfr.core.scoring import expected_value, score_strategies, strategies_of
from torchcfr.core.state import Judge, Pair, Scores, State
from torchcfr.core.treeplex import CPU
from torchcfr.minimizers.finish.program import Budget, OutOfTimeError
from torchcfr.minimizers.finish.search import EXACT, Search

log = logging.getLogger("torchcfr")

FIRST = 1024  # the first power of 2 at which progress is noted; attempts begin at the next
BRISK = 16  # if exploitability fell by this factor in the last doubling, iterating is cheaper
# Factoring the equations costs as much as a few thousand iterations, and a program as much as
# several iterations for each variable. Each waits until the run has cost that.
EQUATIONS_FROM, ITERATIONS_A_VARIABLE = 4096, 8
# From this iteration on, a game of up to so many payoffs gets so many pivots, whatever its pace.
LATE, MODEST, LATE_PIVOTS = 16_384, 250_000, 150_000
MOST_SEQUENCES, MOST_PAYOFFS = 500_000, 5_000_000
OUTLIER = 1e5  # with a payoff this many times the median, the first regrets outweigh later ones


def is_due(game: Game, t: int) -> bool:
    """It depends on nothing else, so a resumed run and a member of a batch try at the same t."""
    return t >= FIRST and t.bit_count() == 1 and _applies(game)


def recommend(game: Game, algo: str) -> None:
    """Warn if another algorithm is likely to stall on the payoffs' range, and `auto` is not."""
    if not _applies(game) or not game.payoff.parameters[0].numel():
        return
    sizes = game.payoff.parameters[0].detach().abs()
    large, nonzero = (sizes > sizes.amax(-1, True) / OUTLIER).sum(-1), (sizes > 0).sum(-1)
    if ((large > 0) & (2 * large <= nonzero)).any():
        log.warning(
            f"The largest payoff of {game.name} is over {OUTLIER:,.0f} times the median, and "
            f"{algo} may stall on its first regrets. Use algo=auto, which finishes exactly."
        )


def improve(
    state: State, judge: Judge, answer: tuple[Pair, Scores], deadline: float
) -> State | None:
    """Try to better the `answer` of the running members that are neither exact nor brisk."""
    game, active = judge.game, judge.active
    figure, memory = answer[1].exploitability, dict(state.memory)
    never = torch.full_like(figure, torch.inf)
    earlier, late = memory.get("earlier", never), state.t >= LATE and _num_payoffs(game) <= MODEST
    active = torch.ones_like(figure, dtype=torch.bool) if active is None else active
    memory["earlier"] = torch.where(active, figure, earlier)
    if not (slow := active & ((figure * BRISK > earlier) | late)).any():
        return replace(state, memory=memory)
    strategies = strategies_of(game, answer[0])
    sizes = replace(game, payoff=game.payoff.direct().map(torch.abs))
    payoffs = game.payoff.parameters[0].abs()
    least = payoffs.where(payoffs > 0, torch.inf).amin(-1).expand_as(figure)
    in_play = expected_value(sizes, strategies).maximum(least)
    slow &= figure > max(EXACT, 4 * torch.finfo(game.dtype).eps) * in_play
    member_of = _members(game, figure.shape)
    for member in map(tuple, slow.nonzero().tolist()):
        alone = member_of(member)
        start = strategies_of(alone, tuple(s[member].to(CPU, torch.float64) for s in strategies))
        try:
            found = _attempt(alone, start, float(least[member]), state.t, late, deadline)
        except OutOfTimeError:
            return None
        rounded = tuple(strategy.to(game.dtype) for strategy in found)
        before, after = (_exploitability(alone, weights) for weights in (start, rounded))
        if after < before:
            results = {"exact": after, "exact/0": rounded[0], "exact/1": rounded[1]}
            for (key, result), blank in zip(results.items(), (never, *strategies), strict=True):
                if memory.get(key) is state.memory.get(key):  # a `Solution` may hold that one
                    memory[key] = memory.get(key, blank).clone()
                memory[key][member] = result.to(blank)
    return replace(state, memory=memory)


def _applies(game: Game) -> bool:
    if not (isinstance(game.payoff, ListedPayoff) and game.zero_sum) or game.device.type == "meta":
        return False
    small = sum(game.payoff.shape) <= MOST_SEQUENCES and _num_payoffs(game) <= MOST_PAYOFFS
    return small and all(plex.ties is None and not plex.tremble for plex in game.treeplexes)


def _attempt(game: Game, start: Pair, least: float, t: int, late: bool, deadline: float) -> Pair:
    assert isinstance(game.payoff, SparsePayoff)
    search = Search(game.treeplexes, game.payoff, start, least)
    if late:
        search.run(Budget(max(t, LATE_PIVOTS), deadline))
    elif search.size * ITERATIONS_A_VARIABLE <= t:
        search.run(Budget(t, deadline))
    elif t >= max(search.size, EQUATIONS_FROM):
        search.run(Budget(0, deadline))
    return tuple(search.best)


def _members(game: Game, batch: tuple[int, ...]) -> Callable[[tuple[int, ...]], Game]:
    """A member's index -> its game in float64 on the CPU, with a payoff that lists its entries."""
    assert isinstance(game.payoff, ListedPayoff)
    listed, treeplexes = game.payoff.sparse(), tuple(t.to(CPU) for t in game.treeplexes)
    rows, columns, values = listed.rows.cpu(), listed.columns.cpu(), listed.values

    def member_of(member: tuple[int, ...]) -> Game:
        own = values.expand(*batch, -1)[member].to(CPU, torch.float64)
        payoff = SparsePayoff(rows, columns, own, listed.shape)
        return Game(game.name, treeplexes, payoff, game.labels)

    return member_of


def _exploitability(game: Game, weights: Pair) -> Tensor:
    strategies = strategies_of(game, tuple(map(Tensor.double, weights)))
    return score_strategies(game, strategies).exploitability


def _num_payoffs(game: Game) -> int:
    return max(parameter.shape[-1] for parameter in game.payoff.parameters)
