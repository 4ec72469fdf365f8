"""The recommended algorithm: discounted, mildly predictive RM+ that restarts from its average.

An *epoch* is the iterations between two restarts. docs/auto.md has the reasons and the evidence.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.precision import widened
from torchcfr._util.transforms import as_numpy
from torchcfr.core import wide
from torchcfr.core.game import Game
from torchcfr.core.state import Pair, Scores, State, choose
from torchcfr.core.treeplex import Treeplex
from torchcfr.minimizers.base import (
    Evaluator,
    InfosetRule,
    Minimizer,
    Pace,
    decay,
    discount,
    positive,
)
from torchcfr.minimizers.compression import is_compressed, with_strategy
from torchcfr.minimizers.finish import improve, is_due
from torchcfr.minimizers.restarts import (
    SHRINK,
    STUCK,
    TRACE,
    age_limits,
    is_calm,
    moved,
    verdict_of,
)
from torchcfr.minimizers.weighted import PDCFRPlus

# The first epoch is a warm-up that plays like DCFR. It lasts at least this many iterations for each
# private state that a player can start in. With wide hold'em ranges, early restarts do harm.
WARM_UP = 8
# They do in a large game with a deal too, where each state adds an iteration for so many sequences.
LARGE_WARM_UP = 2**16
# With so many states, restarts slow a zero-sum game for thousands of iterations. The first one
# waits an iteration for every so many sequences, up to a limit.
MANY_STATES, SEQUENCES_PER_WAIT, LONGEST_WAIT = 32, 16, 4096
EARLY = 512  # so far into a longer warm-up, the current strategy is not worth its evaluation
# γ of the average; α and c of the positive regrets' discount t^α / (t^α + c); the negative regrets'
# discount; and the trust in the prediction. In the warm-up, after it, and after it if damped.
SETTINGS = (3.5, 1.45, 1.5, 0.8, 0.12), (0.5, 2.0, 1.0, 0.0, 0.3), (0.5, 2.0, 1.0, 0.6, 0.06)
LOOKAHEAD = 0.6  # in a game of cards; it spares up to half of the iterations on a flop
# Those of `rule_of_cards`.
PACE, LEAST_PACE = 1.5, 0.09
SURPRISE, LEAST_SURPRISE, MOST_DAMPING = 5.4, 0.05, 0.8
OPTIMISM, FADED = 0.3, 2.5e-4  # half of it is left when a discount takes this share, at t = 400
FEWEST_DAMPED = 4096  # sequences; a smaller game converges sooner with more prediction

# Play stands still when best responses earn the same against the average and the current strategy,
# within STILL of the exploitability. Then the regrets that it avoids are multiplied by FORGET.
STILL, FORGET = 0.01, 1e-9
# Without a zero sum, restarts may hold play in a cycle that PDCFR+ escapes. From this iteration on,
# they are given up if a doubling of the run leaves the least exploitability above STUCK of what it
# was, and above so many roundings of a value.
FIRST_FALLBACK, ROUNDINGS = 512, 64
MOST_KEPT = 2**29  # with more sequences, a copy of the best strategy is not worth its memory


@dataclass(frozen=True, eq=False)
class Auto(Minimizer):
    """R ← R d + r, where d depends on the sign of R. Play [[R]⁺ + trust r]⁺, and restart.

    Its memory: "restart" [...] the iteration of the last one, "peak" [...] the epoch's highest
    exploitability, "kept/0" and "kept/1" [..., S] the best strategies at any restart, and "record"
    [...] their exploitability, which is infinite before the first restart. "damped" [...] selects
    the last SETTINGS. Without a zero sum: "milestone" [...] the least exploitability at the last
    power of 2, and "fallback" [...] whether the last restart began PDCFR+. The exact finish adds
    entries of its own.
    """

    key = "auto"
    keeps_best = True

    def start(self, state: State) -> State:
        *batch, _ = (like := state.regret[0]).shape
        never = like.new_full(batch, torch.inf, dtype=torch.promote_types(like.dtype, torch.float))
        restart = like.new_full(batch, 0, dtype=torch.int64)
        memory = {**state.memory, "restart": restart, "peak": never, "record": never}
        return replace(state, memory=memory)

    def schedule(self, t: Tensor, memory: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
        restart = memory["restart"].to(t.device)
        settings, phase = t.new_tensor(SETTINGS), restart.sign()
        if "damped" in memory:
            phase = phase * (1 + memory["damped"].to(t.device))
        gamma, _, _, keep_negative, trust = settings[phase].unbind(-1)
        _, alpha, offset, _, _ = settings.T
        keep_positive = (1 / (1 + offset * (-alpha * (t.view(-1, 1) - 1).log()).exp()))[:, phase]
        # The averaging factor is 0 in an epoch's first iteration, which clears the average.
        own = decay(t - restart, gamma), keep_positive, keep_negative, trust
        if "fallback" not in memory:
            return own
        fallback = memory["fallback"].to(t.device)
        both = zip(_as_pdcfr(t - restart), own, strict=True)
        return tuple(torch.where(fallback, *columns) for columns in both)

    def rule(
        self,
        regret: Tensor,
        instant: Tensor,
        keep_positive: Tensor,
        keep_negative: Tensor,
        trust: Tensor,
    ) -> tuple[Tensor, Tensor]:
        regret = regret * torch.where(regret > 0, keep_positive, keep_negative) + instant
        return regret, positive(positive(regret) + trust * instant)

    def lookahead(self, game: Game) -> float:
        # A subclass's rule may have no program, and a joint average needs the true regrets.
        plain = self.alternating and type(self) is Auto
        return LOOKAHEAD * (plain and getattr(game.undivided.payoff, "of_cards", False))

    def infoset_rule(self, game: Game) -> InfosetRule | None:
        return rule_of_cards if self.lookahead(game) else None

    def next_review(self, t: int) -> int:
        stride = 1 << max(5, t.bit_length() - 5)
        return WARM_UP if t < WARM_UP else (t // stride + 1) * stride

    def review_arrays(self, treeplexes: Sequence[Treeplex], writable: bool) -> int:
        if not (writable and _by_blocks(treeplexes)):
            return super().review_arrays(treeplexes, writable)
        # The kept strategy, and the one that replaces it.
        return 2 * (sum(treeplex.num_sequences for treeplex in treeplexes) <= MOST_KEPT)

    def review(self, state: State, judge: Evaluator) -> State:
        memory, t = state.memory, state.t
        if t < _first_review(state, judge):
            return state
        state = with_strategy(state, judge.treeplexes)
        with torch.no_grad():
            scores = [judge.score(weights) for weights in (state.average, state.strategy)]
        average, current = (score.exploitability for score in scores)
        best, age = torch.minimum(average, current), t - memory["restart"]
        if not (judge.game.zero_sum or _by_blocks(_whole(judge))):
            state = _fall_back(state, judge, best, scores[0].best.abs().amax(-1))
            memory = state.memory
        old, overdue = (age > limit for limit in age_limits(t))
        calm = is_calm(average, current, old)
        if _in_place(state, judge) and calm and _stands_still(judge, *scores):
            _forget(state, judge)
            memory = {**memory, "restart": torch.full_like(memory["restart"], t), "peak": best}
            keeps = current < memory["record"]
            return _keep(replace(state, memory=memory), judge, keeps, state.strategy, current)
        allowed = ~memory["fallback"] if "fallback" in memory else True
        restart, moves, keeps, stalled, peak, _ = verdict_of(
            average, current, memory["peak"], memory["record"], old, overdue, allowed
        )
        if not (restart | (peak > memory["peak"])).any():
            return state
        memory = {**memory, "restart": memory["restart"].masked_fill(restart, t), "peak": peak}
        if _needs_damping(state, judge):
            memory["damped"] = torch.ones_like(restart)
        state = replace(state, memory=memory)
        if t <= WARM_UP and _by_blocks(_whole(judge)):
            # So early, the average has a trace of uniform play. Moving there would fill in the
            # zeros of the reach, which the products of a large game skip.
            better = tuple(map(partial(choose, moves), state.average, state.strategy))
            state = _keep(state, judge, keeps, better, best)
            if judge.in_place and judge.game.payoff.skips_zeros:
                _break_ties(state, judge)
            return state
        state = _move(state, judge, moves)
        state = _keep(state, judge, keeps, state.strategy, best)
        if not stalled.any():
            return state
        # Smaller regrets mean longer steps.
        if _in_place(state, judge):
            return replace(state, regret=tuple(own.mul_(SHRINK) for own in state.regret))
        regret = tuple(choose(stalled, SHRINK * own, own) for own in state.regret)
        return replace(state, regret=regret)

    def pace(self, state: State, judge: Evaluator) -> Pace | None:
        plain = all(t.ties is None and not t.constrained for t in judge.treeplexes)
        if type(self) is not Auto or not plain or _by_blocks(_whole(judge)):
            return None
        first_current = EARLY * (_warm_up(judge) >= EARLY)
        return Pace(_first_review(state, judge), first_current, _needs_damping(state, judge))

    def finish(self, state: State, judge: Evaluator, deadline: float) -> State | None:
        if not is_due(judge.game, state.t):
            return state
        return improve(state, judge, self.answer(state, judge), deadline)

    def answer(self, state: State, judge: Evaluator) -> tuple[Pair, Scores]:
        """The least exploitable of the average, the current, the kept and the exact strategies."""
        answer, memory = (state.average, judge.score(state.average)), state.memory
        # A state may have no strategy, and making one takes memory that the warm-up does not need.
        lean = not state.strategy and state.t < _first_review(state, judge)
        if lean or state.t < EARLY <= _warm_up(judge):
            return answer
        state = with_strategy(state, judge.treeplexes)
        answer = _better(answer, (state.strategy, judge.score(state.strategy)))
        # Autograd has no record of how the exact ones were found.
        stored = {"kept": "record"} | ({} if state.requires_grad else {"exact": "exact"})
        for name, figure in stored.items():
            if f"{name}/0" in memory and (hope := _beats(memory[figure], answer[1])).any():
                weights = tuple(memory[f"{name}/{p}"] for p in range(len(state.regret)))
                answer = _better(answer, (weights, judge.score(weights)), hope)
        return answer


def rule_of_cards(
    regret: Tensor, instant: Tensor, strategy: Tensor, keep: Tensor, *_: Tensor
) -> tuple[Tensor, Tensor]:
    """R ← [R]⁺ d + a step along r, and play [R]⁺. With no prediction, a state needs no strategy.

    A step grows with the action's probability, as in Hedge, so a rare action cannot flare up. It is
    damped where the new regrets are large beside the old, as when the opponent's reach has jumped.
    Early on, a gain counts for more than a loss.
    """
    regret = positive(regret)
    surprise = SURPRISE * ((strategy + LEAST_SURPRISE) * instant.abs()).sum(-1, keepdim=True)
    both = surprise + regret.sum(-1, keepdim=True)
    pace = PACE - PACE * MOST_DAMPING * surprise / torch.where(both > 0, both, 1)
    optimism = OPTIMISM * (1 - keep) / (1 - keep + FADED)
    step = pace * (strategy + LEAST_PACE) * (instant + optimism * positive(instant))
    regret = regret * keep + step
    return regret, positive(regret)


def _whole(judge: Evaluator) -> Sequence[Treeplex]:
    """Choices follow the size of the whole game, so all processes that share it make the same."""
    return judge.game.undivided.treeplexes


def _has_room(judge: Evaluator) -> bool:
    return sum(treeplex.num_sequences for treeplex in _whole(judge)) <= MOST_KEPT


def _warm_up(judge: Evaluator) -> int:
    """Its iterations. A player's private states are the infosets with no earlier move of theirs."""
    states = min(treeplex.num_roots for treeplex in _whole(judge))
    sequences = sum(treeplex.num_sequences for treeplex in _whole(judge))
    large = states > 1 and sequences > wide.SEQUENCES
    return states * max(WARM_UP, states // 16, large * sequences // LARGE_WARM_UP)


def _wait(state: State, judge: Evaluator) -> int:
    """The iterations to which a game of many private states extends its warm-up."""
    many = min(treeplex.num_roots for treeplex in _whole(judge)) >= MANY_STATES
    # In 16 bits, rounding spoils so long an average.
    if not (many and judge.game.zero_sum) or is_compressed(state):
        return 0
    sequences = sum(treeplex.num_sequences for treeplex in _whole(judge))
    return min(sequences // SEQUENCES_PER_WAIT, LONGEST_WAIT)


def _first_review(state: State, judge: Evaluator) -> int:
    return max(_warm_up(judge), _wait(state, judge))


def _needs_damping(state: State, judge: Evaluator) -> bool:
    """Whether to keep negative regrets and predict little after the warm-up, as VAD-CFR does.

    That pays in zero-sum games of middle size that begin with a deal.
    """
    dealt = min(treeplex.num_roots for treeplex in _whole(judge)) > 1
    sequences = sum(treeplex.num_sequences for treeplex in _whole(judge))
    middle = FEWEST_DAMPED <= sequences <= wide.SEQUENCES
    return dealt and middle and judge.game.zero_sum and not is_compressed(state)


def _in_place(state: State, judge: Evaluator) -> bool:
    """Whether to change the state's own tensors, which may leave no room for a copy."""
    return judge.in_place and state.regret[0].ndim == 1 and _by_blocks(_whole(judge))


def _by_blocks(treeplexes: Sequence[Treeplex]) -> bool:
    plain = all(t.ties is None and not t.constrained for t in treeplexes)
    return plain and any(wide.is_wide(t.blocks) for t in treeplexes)


def _as_pdcfr(t: Tensor) -> tuple[Tensor, ...]:
    """The schedule under which the rule plays as PDCFR+ does at its iterations `t`."""
    t, alpha = t.clamp(min=1), PDCFRPlus.alpha
    # It plays [R d + r]⁺, which is in proportion to [R + r / d]⁺.
    return decay(t, PDCFRPlus.gamma), discount(t - 1, alpha), 0 * t, 1 / discount(t, alpha)


def _fall_back(state: State, judge: Evaluator, best: Tensor, size: Tensor) -> State:
    """Members whose exploitability has stopped falling start again from nothing, as PDCFR+.

    `best` [...] is the exploitability now, and `size` [...] that of the players' values.
    """
    memory, t = state.memory, state.t
    if t.bit_count() > 1 or 2 * t < FIRST_FALLBACK or t < 4 * _warm_up(judge):
        return state
    least = torch.minimum(best, memory["record"])
    fallback = memory.get("fallback", torch.zeros_like(least, dtype=torch.bool))
    milestone = memory.get("milestone", torch.full_like(least, torch.inf))
    active = torch.ones_like(fallback) if judge.active is None else judge.active
    floor = ROUNDINGS * torch.finfo(judge.game.dtype).eps * size
    members = active & ~fallback & (least > STUCK * milestone + floor)
    memory = {**memory, "milestone": torch.where(active, least, milestone)}
    if not members.any():
        return replace(state, memory=memory)
    memory |= {"fallback": fallback | members, "restart": memory["restart"].masked_fill(members, t)}
    strategy = tuple(
        choose(members, treeplex.uniform(members.shape, judge.game.dtype).to(own.dtype), own)
        for treeplex, own in zip(judge.treeplexes, state.strategy, strict=True)
    )
    # PDCFR+'s first iteration clears the regrets and the average.
    return replace(state, strategy=strategy, memory=memory)


def _stands_still(judge: Evaluator, average: Scores, current: Scores) -> bool:
    has_room = _has_room(judge)  # for the parents that `_forget` reads
    gap = (average.best - current.best).abs().max()
    return has_room and bool(gap < STILL * average.exploitability)


def _break_ties(state: State, judge: Evaluator) -> None:
    """Infosets with no positive regret play their first action, until they have one.

    The second player never meets uniform play, so most of that player's infosets have no regrets.
    In the abrupt phantom games, playing all their actions reaches 20 to 80 times the sequences.
    It spares no iterations, and without a zero sum it can take several times as many. The torch
    engine does without, since an unrolled derivative would divide by regrets as small as TRACE.
    """
    for plex, *own in zip(judge.treeplexes, state.strategy, state.regret, strict=True):
        for played, regrets in zip(*(wide.split(plex.blocks, t) for t in own), strict=True):
            tied = (regrets <= 0).all(-2, keepdim=True)
            played.masked_fill_(tied, 0)[..., :1, :].masked_fill_(tied, 1)
            regrets[..., :1, :].masked_fill_(tied, TRACE)


def _forget(state: State, judge: Evaluator) -> None:
    """Free the infosets that a player's own strategy avoids, which changes no reach.

    Their regrets date from when the opponent played into them far more often. They would take
    thousands of iterations to turn, and until then hide a better line from the infosets above.
    """
    for plex, strategy, regret in zip(judge.treeplexes, state.strategy, state.regret, strict=True):
        reached, first = strategy > 0, 0
        parents = torch.as_tensor(plex.find_parents(), device=strategy.device)
        for played, regrets in zip(
            *(wide.split(plex.blocks, t) for t in (reached, regret)), strict=True
        ):
            above = reached[parents[first : (first := first + played.shape[-1])]]
            played &= above
            regrets.mul_(torch.where(above, 1.0, FORGET))


def _move(state: State, judge: Evaluator, members: Tensor) -> State:
    """These members play their average, with regrets in proportion to it and of unchanged sum."""
    if not members.any():
        return state
    if _in_place(state, judge):
        for plex, *own in zip(
            judge.treeplexes, state.average, state.strategy, state.regret, strict=True
        ):
            for summed, played, regrets in zip(
                *(wide.split(plex.blocks, t) for t in own), strict=True
            ):
                average = widened(played).mul_(TRACE).add_(summed)
                played.copy_(average.div_(wide.total(average)))
                torch.mul(average, wide.total(widened(regrets).relu_()), out=regrets)
        return state
    strategy, regret = list(state.strategy), list(state.regret)
    for player, treeplex in enumerate(judge.treeplexes):
        summed, played, regrets = (widened(t[player]) for t in (state.average, strategy, regret))
        over = treeplex.normalize, treeplex.infoset_sum
        average, shifted = moved(treeplex.tie(summed), played, regrets, *over, played.dtype)
        if treeplex.tremble:  # play adds it again, so the regrets must leave it out
            floor, slack = treeplex.bounds(average.dtype)
            chosen = positive(average - floor) / torch.where(slack > 0, slack, 1)
            shifted = chosen * treeplex.infoset_sum(shifted)
        strategy[player] = choose(members, average, played).to(strategy[player].dtype)
        regret[player] = choose(members, shifted, regrets).to(regret[player].dtype)
    return replace(state, strategy=tuple(strategy), regret=tuple(regret))


def _keep(
    state: State, judge: Evaluator, members: Tensor, weights: Pair, exploitability: Tensor
) -> State:
    """These members remember the strategy that `weights` give, in case the epoch goes astray."""
    if not members.any() or not _has_room(judge):
        return state
    memory = dict(state.memory, record=torch.where(members, exploitability, state.memory["record"]))
    for player, own in enumerate(weights):
        key = f"kept/{player}"
        memory[key] = choose(members, own, memory.get(key, own.new_zeros(())))
    return replace(state, memory=memory)


def _beats(exploitability: Tensor, scores: Scores) -> np.ndarray:
    return as_numpy(exploitability) < as_numpy(scores.exploitability)


def _better(
    first: tuple[Pair, Scores], second: tuple[Pair, Scores], members: np.ndarray | bool = True
) -> tuple[Pair, Scores]:
    """The first, or for these members the less exploitable."""
    wins = _beats(second[1].exploitability, first[1]) & members
    if not wins.any():
        return first
    if wins.all():
        return second
    pick = partial(choose, torch.as_tensor(wins, device=first[1].value.device))
    return tuple(map(pick, second[0], first[0])), second[1].map(pick, first[1])
