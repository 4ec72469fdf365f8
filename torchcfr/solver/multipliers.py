"""A game with locked frequencies, as a game without: the next player sets a price on each.

For a frequency whose excess c·x must be 0, that player gets one more infoset, and there chooses
between receiving M c·x and paying it. The mixture is a Lagrange multiplier. Once M is more than a
miss can earn, the equilibria are those of the constrained game. Any minimizer and engine solve it.
A large M slows them, so it starts small, and is raised where the price stays at that limit.

The new sequences come first, after the empty one. A `Solution` has the user's game, and keeps their
part of the state in its memory, as "multipliers.N" [..., 2 K] (docs/format.md).
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr.core.constraints import is_separable
from torchcfr.core.game import Game
from torchcfr.core.labels import Labels
from torchcfr.core.payoffs import ListedPayoff, Payoff, Reaches, SparsePayoff
from torchcfr.core.payoffs.base import others
from torchcfr.core.policy import as_policy
from torchcfr.core.scoring import moved_to, reaches_of, score_strategies, strategies_of
from torchcfr.core.state import Pair, Scores, State
from torchcfr.core.treeplex import NO_GRADIENT, Treeplex
from torchcfr.errors import InputError
from torchcfr.games.public.bordered import Border, BorderedPayoff, Prices, border_of, cards_of
from torchcfr.results.saving import map_state
from torchcfr.solver.answer import Answer, answer_type

FIRST_LIMIT, GROWTH = 1 / 4, 4  # M at first, in units of the payoffs' spread, and its factor
FIRST_RAISE = 32  # the first iteration at which M may be raised; later powers of 2 follow
AT_LIMIT = 0.9  # of M, for the mean price
KEPT, RAISES = "multipliers.", "raises."  # keys of the memory; the latter [..., K] by payer


@dataclass(frozen=True, eq=False)
class PricedPayoff(BorderedPayoff):
    """`plain`, and what each player in `prices` pays the next one."""

    plain: Payoff
    shape: tuple[int, ...]
    prices: Mapping[int, SparsePayoff]  # rows are the payer's sequences, and columns the payee's

    zero_sum = property(lambda self: self.plain.zero_sum)
    traceable = property(lambda self: self.plain.traceable)

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return *self.plain.parameters, *(own.values for own in self.prices.values())

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        plain = self.plain.map(function)
        return replace(
            self, plain=plain, prices={p: c.map(function) for p, c in self.prices.items()}
        )

    def direct(self) -> Payoff:
        return replace(self, plain=self.plain.direct())

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        earned = self.plain.utility(player, self.plain_reaches(reaches))
        return self._with_prices(player, reaches, earned)

    def utility_into(self, player: int, reaches: Reaches, out: Tensor) -> None:
        from torchcfr.engines.fused.blocks.sweeper import product_of  # it loads numba

        earned = out.new_empty(*out.shape[:-1], self.plain.shape[player])
        product_of(self.plain)(player, self.plain_reaches(reaches), earned)
        out.copy_(self._with_prices(player, reaches, earned))

    def cards(self) -> Payoff:
        return cards_of(self.plain)

    def border(self) -> Border:
        plain, counts = border_of(self.plain), np.subtract(self.shape, self.plain.shape)
        prices = [
            own._replace(sequences=_shifted(own.sequences, count))
            for own, count in zip(plain.prices, counts, strict=True)
        ]
        for payer, own in self.prices.items():
            added = Prices(own.rows.numpy(), own.columns.numpy(), own.values.numpy())
            prices[payer] = prices[payer].plus(added)
        return plain._replace(prices=prices)

    def plain_reaches(self, reaches: Reaches) -> Pair:
        """[..., S] for each player, the part that belongs to `plain`."""
        reaches = (reaches, reaches) if isinstance(reaches, Tensor) else reaches
        return tuple(map(_plain_part, reaches, self.plain.shape))

    def _with_prices(self, player: int, reaches: Reaches, earned: Tensor) -> Tensor:
        utility = _inserted(earned, earned.new_zeros(self.shape[player] - earned.shape[-1]))
        faced = dict(others(player, reaches))
        for payer, prices in self.prices.items():
            payee = (payer + 1) % len(self.shape)
            if player == payer:
                utility = utility - prices.matvec(faced[payee])
            if player == payee:
                utility = utility + prices.rmatvec(faced[payer])
        return utility

    def term_size(self) -> Tensor | float:
        return self.plain.term_size()


class ListedPricedPayoff(PricedPayoff, ListedPayoff):
    def sparse(self) -> SparsePayoff:
        plain = cast(ListedPayoff, self.plain).sparse()
        counts = np.subtract(self.shape, plain.shape).tolist()
        parts = [(*map(_shifted, (plain.rows, plain.columns), counts), plain.values)]
        for payer, own in self.prices.items():
            parts.append(
                (own.columns, own.rows, own.values)
                if payer
                else (own.rows, own.columns, -own.values)
            )
        rows, columns, values = zip(*parts, strict=True)
        joined = torch.cat([own.expand(*self.batch_shape, -1) for own in values], -1)
        return SparsePayoff(torch.cat(rows), torch.cat(columns), joined, self.shape)


@dataclass(frozen=True, eq=False)
class PricedLabels(Labels):
    count: int  # of the multipliers
    rest: Labels

    def name(self, infoset: int) -> str:
        return self.rest.name(infoset - self.count) if infoset >= self.count else "(multiplier)"

    def actions(self, infoset: int) -> list[str]:
        return self.rest.actions(infoset - self.count) if infoset >= self.count else ["+", "-"]

    def find(self, name: str) -> list[int]:
        return [infoset + self.count for infoset in self.rest.find(name)]


@dataclass(frozen=True, eq=False, repr=False)
class PricedGame(Game):
    payoff: PricedPayoff
    origin: Game = field(kw_only=True)

    def counterfactual_reach(self, player: int, reaches: Reaches) -> Tensor | None:
        plain = self.origin.with_payoff(self.payoff.plain)
        reach = plain.counterfactual_reach(player, self.payoff.plain_reaches(reaches))
        count = self.treeplexes[player].num_infosets - plain.treeplexes[player].num_infosets
        return None if reach is None else pad(reach, (count, 0), value=1)


class PricedAnswer(Answer):
    """The engine's scores only steer. The strategies are made to obey, and then scored in torch."""

    in_torch = True

    def _centred(self) -> Scores:
        return score_strategies(self.scorer.certificate.game, self._obeying)

    def _strategies(self) -> Pair:
        return self._obeying

    def _kept(self, game: Game, state: State) -> tuple[State, Pair]:
        return _set_aside(state, game.payoff.shape), moved_to(game, self._obeying)

    @cached_property
    def _obeying(self) -> Pair:
        """It takes a linear program."""
        exact = self.scorer.certificate.game
        played = strategies_of(self.scorer.engine.game, self.weights)
        plain = tuple(map(_plain_part, played, exact.payoff.shape))
        return strategies_of(exact, moved_to(exact, plain))


answer_type.register(PricedGame, lambda _: PricedAnswer)


def with_multipliers(game: Game, unroll: bool, state: State | None) -> Game:
    """The game that a solve plays from `state` on: `game`, unless it has locked frequencies."""
    if is_separable(game):
        return game
    if unroll:
        raise InputError(f'grad="unroll" is of no use here. {NO_GRADIENT}')
    counts = [len(game.treeplexes[player - 1].frequencies) for player in game.players]
    treeplexes = tuple(map(_with_roots, game.treeplexes, counts))
    shape, prices = tuple(treeplex.num_sequences for treeplex in treeplexes), {}
    first = FIRST_LIMIT * _spread(game) / (1 - 2 * game.treeplexes[0].tremble)
    for payer, treeplex in enumerate(game.treeplexes):
        if not (locks := treeplex.frequencies):
            continue
        limits = first * first.new_tensor([lock.weights.sum() for lock in locks])  # [..., K]
        raises = state.memory.get(f"{RAISES}{payer}") if state else None
        if raises is not None and raises.shape[-1] == len(locks):  # else the start will be refused
            limits = limits * GROWTH ** raises.to(limits)
        excess = treeplex.frequency_program.excess.tocoo()
        own = _shifted(treeplex.frequency_program.sequences[excess.col], 2 * counts[payer])
        ends = np.array([np.tile(own, 2), 1 + np.append(excess.row, len(locks) + excess.row)])
        rows, columns = torch.as_tensor(ends, dtype=torch.int64, device=game.device)
        paid = limits[..., excess.row] * limits.new_tensor(excess.data)
        sizes = shape[payer], shape[(payer + 1) % len(shape)]
        prices[payer] = SparsePayoff(rows, columns, torch.cat([paid, -paid], -1), sizes)
    kind = ListedPricedPayoff if isinstance(game.payoff, ListedPayoff) else PricedPayoff
    labels = tuple(map(PricedLabels, counts, game.labels))
    return PricedGame(game.name, treeplexes, kind(game.payoff, shape, prices), labels, origin=game)


def next_raise(game: Game, t: int) -> float:
    """The first iteration after `t` at which `raised` is due."""
    return max(FIRST_RAISE, 1 << t.bit_length()) if isinstance(game, PricedGame) else math.inf


def raised(game: Game, state: State, running: Tensor | None) -> tuple[Game, State]:
    """With a higher M for each frequency that is missed although its price stays at the limit."""
    assert isinstance(game, PricedGame)
    memory, rounding = dict(state.memory), 64 * torch.finfo(game.dtype).eps
    for payer, prices in game.payoff.prices.items():
        count, key = len(game.origin.treeplexes[payer].frequencies), f"{RAISES}{payer}"
        payee = (payer + 1) % len(game.players)
        up, down = state.average[payee][..., 1 : 1 + 2 * count].chunk(2, -1)
        reach = game.treeplexes[payer].reach(state.strategy[payer])
        both = prices, prices.map(torch.abs)
        excess, size = (own.rmatvec(reach)[..., 1 : 1 + count] for own in both)
        at_limit = (up - down) * excess.sign() > AT_LIMIT * (up + down)
        stuck = at_limit & (excess.abs() > rounding * size)
        if (stuck := stuck if running is None else stuck & running[..., None]).any():
            memory[key] = memory.get(key, 0) + stuck.long()
    if all(own is state.memory.get(key) for key, own in memory.items()):
        return game, state
    state = replace(state, memory=memory)
    return with_multipliers(game.origin, False, state), state


def priced_policy(game: Game, policy: Any) -> Any:
    """A policy of the user's game as one of `game`, in which no price is set yet."""
    if not isinstance(game, PricedGame):
        return policy
    strategies = as_policy(game.origin, policy).strategies
    return tuple(
        _inserted(own, own.new_full([size - own.shape[-1]], 0.5))
        for own, size in zip(strategies, game.payoff.shape, strict=True)
    )


def _set_aside(state: State, shape: Sequence[int]) -> State:
    """`state` as one of the game of that `shape`, with the multipliers' part in its memory."""
    kept: dict[str, Tensor] = {}

    def split(player: int, tensor: Tensor) -> Tensor:
        kept[f"{KEPT}{len(kept)}"] = tensor[..., 1 : 1 + tensor.shape[-1] - shape[player]].clone()
        return _plain_part(tensor, shape[player])

    fields = map_state(_in_order(state, state.memory), split, lambda tensor: tensor)
    return State(state.t, **fields | {"memory": fields["memory"] | kept})


def taken_up(state: State) -> State:
    """The inverse of `_set_aside`. A state without multipliers stays as it is."""
    memory = {key: own for key, own in state.memory.items() if not key.startswith(KEPT)}
    if len(memory) == len(state.memory):
        return state
    kept = (state.memory[f"{KEPT}{number}"] for number in itertools.count())

    def join(_: int, tensor: Tensor) -> Tensor:
        return _inserted(tensor, next(kept))

    return State(state.t, **map_state(_in_order(state, memory), join, lambda tensor: tensor))


def _in_order(state: State, memory: Mapping[str, Tensor]) -> dict[str, Any]:
    extras = [dict(sorted(own.items())) for own in state.extras]
    return vars(state) | {"extras": extras, "memory": dict(sorted(memory.items()))}


def _spread(game: Game) -> Tensor:
    """[..., 1] how much more one play of a hand can earn than another."""
    if (ends := game.payoff_range()) is not None:
        spread = (ends[1] - ends[0]).amax(-1).to(game.device, game.dtype)
    else:  # against uniform play, about half of the stakes are won or lost
        reaches = reaches_of(game, tuple(own.uniform((), game.dtype) for own in game.treeplexes))
        spread = torch.zeros((), dtype=game.dtype, device=game.device)
        for player, treeplex in enumerate(game.treeplexes):
            utility = game.payoff.utility(player, reaches)
            best, worst = (treeplex.best_action_values(u)[..., 0] for u in (utility, -utility))
            spread = spread.maximum(2 * (best + worst))
    return spread.detach().where(spread > 0, 1)[..., None]


def _with_roots(treeplex: Treeplex, count: int) -> Treeplex:
    """Without its frequencies, and with so many infosets of two actions before the others."""
    if not count:
        return replace(treeplex, frequencies=())
    parents = np.append([0] * count, _shifted(treeplex.find_parents(), 2 * count))
    blocks, ties, locks = np.vstack([[0, 2, count], treeplex.blocks]), treeplex.ties, treeplex.locks
    if ties is not None:
        ties = np.append(np.arange(1 + 2 * count), ties[1:] + 2 * count)
    locks = None if locks is None else np.append([-1.0] * 2 * count, locks)
    find_parents = partial(np.asarray, parents)
    return Treeplex(blocks, find_parents, ties, locks, treeplex.device, treeplex.tremble)


def _shifted(sequences: Any, count: int) -> Any:
    return sequences + count * (sequences > 0)


def _inserted(tensor: Tensor, part: Tensor) -> Tensor:
    return torch.cat([tensor[..., :1], part.expand(*tensor.shape[:-1], -1), tensor[..., 1:]], -1)


def _plain_part(tensor: Tensor, size: int) -> Tensor:
    added = tensor.shape[-1] - size
    return torch.cat([tensor[..., :1], tensor[..., 1 + added :]], -1) if added else tensor
