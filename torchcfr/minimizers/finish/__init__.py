"""The exact finish of `auto`: when to try it, and for which members of a batch.

It changes no iterate. Its memory: "exact/p" [..., S] the best strategy that it found for player
p, "exact" [...] their exploitability, and "earlier" [...] the answer's at the last power of 2.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchcfr.core.game import Game
from torchcfr.core.payoffs import MultilinearPayoff, SparsePayoff
from torchcfr.core.payoffs.listed import ListedPayoff
from torchcfr.core.scoring import expected_value, score_strategies, strategies_of
from torchcfr.core.state import Pair, Scores, State
from torchcfr.core.treeplex import CPU
from torchcfr.minimizers.base import Evaluator
from torchcfr.minimizers.finish.general import equilibria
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
# Without a zero sum the iterates may never converge, so attempts begin sooner. Each may factor so
# many small matrices, and one more for every so many iterations.
GENERAL_FIRST, GENERAL_SEQUENCES, FACTORINGS, ITERATIONS_A_FACTORING = 128, 10_000, 200, 8
OUTLIER = 1e5  # with a payoff this many times the median, the first regrets outweigh later ones
SAMPLE = 5000  # about so many payoffs tell the median

_outliers: WeakKeyDictionary[Game, bool] = WeakKeyDictionary()


def is_due(game: Game, t: int) -> bool:
    """It depends on nothing else, so a resumed run and a member of a batch try at the same t."""
    first = FIRST if game.zero_sum else GENERAL_FIRST
    return t >= first and t.bit_count() == 1 and _applies(game)


def recommend(game: Game, algo: str) -> None:
    """Warn if another algorithm is likely to stall on the payoffs' range, and `auto` is not."""
    if game.zero_sum and _applies(game) and _has_outliers(game):
        log.warning(
            f"The largest payoff of {game.name} is over {OUTLIER:,.0f} times the median, and "
            f"{algo} may stall on its first regrets. Use algo=auto, which finishes exactly."
        )


def _has_outliers(game: Game) -> bool:
    """It is only for advice, so each game is read once, however often it is solved."""
    if game not in _outliers:
        payoffs = game.payoff.parameters[0].numpy(force=True)
        largest = np.maximum(payoffs.max(-1, initial=0), -payoffs.min(-1, initial=0))[..., None]
        sizes = abs(payoffs[..., :: payoffs.shape[-1] // SAMPLE | 1])
        large, nonzero = (sizes > largest / OUTLIER).sum(-1), (sizes > 0).sum(-1)
        _outliers[game] = bool(((nonzero > 0) & (2 * large <= nonzero)).any())
    return _outliers[game]


def improve(
    state: State, judge: Evaluator, answer: tuple[Pair, Scores], deadline: float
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
    payoffs = game.payoff.parameters[0].abs()
    least = payoffs.where(payoffs > 0, torch.inf).amin(-1).expand_as(figure)
    in_play = _in_play(game, strategies).maximum(least)
    slow &= figure > max(EXACT, 4 * torch.finfo(game.dtype).eps) * in_play
    member_of = _members(game, figure.shape)
    attempt = _attempt if game.zero_sum else _attempt_general
    for member in map(tuple, slow.nonzero().tolist()):
        alone = member_of(member)
        start = strategies_of(alone, tuple(s[member].to(CPU, torch.float64) for s in strategies))
        try:
            found = attempt(alone, start, float(least[member]), state.t, late, deadline)
        except OutOfTimeError:
            return None
        rounded = tuple(strategy.to(game.dtype) for strategy in found)
        before, after = (_exploitability(alone, weights) for weights in (start, rounded))
        if after < before:
            results = {"exact": after} | {f"exact/{p}": own for p, own in enumerate(rounded)}
            for (key, result), blank in zip(results.items(), (never, *strategies), strict=True):
                if memory.get(key) is state.memory.get(key):  # a `Solution` may hold that one
                    memory[key] = memory.get(key, blank).clone()
                memory[key][member] = result.to(blank)
    return replace(state, memory=memory)


def _applies(game: Game) -> bool:
    if game.device.type == "meta" or any(plex.ties is not None for plex in game.treeplexes):
        return False
    sequences = sum(game.payoff.shape)
    if isinstance(game.payoff, MultilinearPayoff):
        return sequences <= GENERAL_SEQUENCES and _num_payoffs(game) <= MODEST
    if not (isinstance(game.payoff, ListedPayoff) and game.zero_sum):
        return False
    small = sequences <= MOST_SEQUENCES and _num_payoffs(game) <= MOST_PAYOFFS
    return small and not any(plex.tremble for plex in game.treeplexes)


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


def _attempt_general(
    game: Game, start: Pair, least: float, t: int, late: bool, deadline: float
) -> Pair:
    if t < sum(game.payoff.shape):  # so far, iterating is far cheaper than the equations
        return start
    best, record = start, _exploitability(game, start)
    budget = Budget(FACTORINGS + t / ITERATIONS_A_FACTORING, deadline)
    for found in equilibria(game, start, budget, seed=t):
        if (figure := _exploitability(game, found)) < record:
            best, record = found, figure
        if record <= EXACT * _in_play(game, best).clamp(min=least):
            break
    return best


def _members(game: Game, batch: tuple[int, ...]) -> Callable[[tuple[int, ...]], Game]:
    """A member's index -> its game in float64 on the CPU, with a payoff that lists its entries."""
    listed = game.payoff.direct()
    if isinstance(game.payoff, ListedPayoff):
        entries = game.payoff.sparse()
        listed = SparsePayoff(entries.rows, entries.columns, entries.values, entries.shape)
    treeplexes = tuple(treeplex.to(CPU) for treeplex in game.treeplexes)

    def member_of(member: tuple[int, ...]) -> Game:
        payoff = listed.map(lambda values: values.expand(*batch, -1)[member].to(CPU, torch.float64))
        return Game(game.name, treeplexes, payoff, game.labels, _checked=True)

    return member_of


def _in_play(game: Game, strategies: Pair) -> Tensor:
    """[...] the expected size of a payoff."""
    sizes = replace(game, payoff=game.payoff.direct().map(torch.abs))
    if game.zero_sum:
        return expected_value(sizes, strategies)
    return score_strategies(sizes, strategies).values.mean(-1)


def _exploitability(game: Game, weights: Pair) -> Tensor:
    strategies = strategies_of(game, tuple(map(Tensor.double, weights)))
    return score_strategies(game, strategies).exploitability


def _num_payoffs(game: Game) -> int:
    return max(parameter.shape[-1] for parameter in game.payoff.parameters)
