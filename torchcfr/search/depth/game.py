"""Games with a depth limit."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, singledispatch
from typing import Any, NoReturn, Self, cast

import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.precision import plain_methods, plain_modes
from torchcfr.core.game import Game
from torchcfr.core.state import Pair
from torchcfr.core.stored import Order, describe_game, holds_code, rebuild_game
from torchcfr.core.subgames import PublicState, Subgame, check_beliefs
from torchcfr.core.subgames.cut import places
from torchcfr.core.subgames.payoff import BeliefPayoff
from torchcfr.core.subgames.states import already_cut
from torchcfr.errors import InputError
from torchcfr.games.load import load_game
from torchcfr.minimizers import as_minimizer
from torchcfr.results.saving import describe_algo, rebuild_algo
from torchcfr.search.depth.exact import ExactValues
from torchcfr.search.depth.leaves import Leaves, Limit, StateLeaves
from torchcfr.search.depth.payoff import DepthLimitedPayoff, LeafFunction, bound


@plain_modes
def cut(
    game: Game | Any,
    leaf_values: LeafFunction | Any,
    *,
    depth: int | None = None,
    round: int | None = None,
    where: Callable[[PublicState], object] | None = None,
) -> Game:
    """`game` as far as a limit, where a function says what each hand is worth.

    game: one that has public states, or anything that `load_game` takes.
    leaf_values: takes each player's beliefs [..., leaves, hands], and returns for each player what
        every hand expects to earn, in those shapes. If it has a method `bind`, that is given the
        result's `leaves` and returns the function.
    depth, round, where: play ends after so many actions, after so many rounds, or at a public
        state for which this function holds, whichever comes first.

    >>> cut("kuhn", lambda first, second: (0 * first, 0 * second), depth=1).leaves.complete
    True
    """
    limited = _cut(load_game(game), Limit(depth, round, where), leaf_values)
    limited.limited_payoff.check()
    return limited


@singledispatch
def split(game: Game, limit: Limit) -> tuple[Game, Leaves]:
    """The arguments of `limited_game`, for a kind of game that has `Leaves` of its own."""
    raise NotImplementedError


def limited_game(trunk: Game, leaves: Leaves, leaf_values: Any) -> "LimitedGame":
    """`trunk`, which pays nothing at its `leaves`, with the values of a leaf function there."""
    limited = _valued(trunk, leaves, leaf_values)
    limited.limited_payoff.check()
    return limited


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class LimitedGame(Game):
    """A game with a depth limit. It remembers how it was cut."""

    kind = "limited"

    leaf_values: Any = field(kw_only=True)  # as the user gave them
    trunk: Game | None = field(default=None, kw_only=True)  # as `split` gave it
    whole: Game | None = field(default=None, kw_only=True)  # that which was cut
    limit: Limit | None = field(default=None, kw_only=True)

    @property
    def limited_payoff(self) -> DepthLimitedPayoff:
        """In a subgame, it lies below the beliefs."""
        payoff = self.payoff.rooted if isinstance(self.payoff, BeliefPayoff) else self.payoff
        return cast(DepthLimitedPayoff, payoff)

    def with_limited_payoff(self, payoff: DepthLimitedPayoff) -> Self:
        if isinstance(self.payoff, BeliefPayoff):
            return replace(self, payoff=replace(self.payoff, rooted=payoff))
        return replace(self, payoff=payoff)

    @property
    def is_as_cut(self) -> bool:
        """Whether its payoffs above the leaves are still the whole game's."""
        return bool(self.trunk and self.limited_payoff.trunk.has_numbers_of(self.trunk.payoff))

    @property
    def leaves(self) -> Leaves:
        return self.limited_payoff.leaves

    def public_states(self) -> NoReturn:
        raise already_cut(self)

    def tremble(self, epsilon: float) -> Self:
        """As `Game.tremble`, and below the limit too."""
        game, leaves = super().tremble(epsilon), self.leaves.tremble(epsilon)
        function = bound(self.leaf_values, leaves)
        return game.with_limited_payoff(
            replace(self.limited_payoff, leaves=leaves, function=function)
        )

    def picked(self, pick: Callable[[Tensor], Tensor]) -> Self:
        """A batch of whole games is cut again, since its leaves know those games."""
        game = super().picked(pick)
        if self.whole is None or self.limit is None or not self.whole.batch_shape:
            return game
        again = _cut(self.whole.picked(pick), self.limit, self.leaf_values)
        again = again.to(self.device, self.dtype).tremble(self.treeplexes[0].tremble)
        if isinstance(again, Subgame) and isinstance(game, Subgame):
            again = again.with_weights(game.payoff.weights)
        return cast(Self, replace(again, treeplexes=self.treeplexes))

    def saved_order(self, player: int) -> Order:
        if self.trunk and self._storable:
            return self.trunk.saved_order(player)
        return super().saved_order(player)

    def to_data(self) -> dict[str, Any]:
        if not (self._storable and self.whole and self.limit):
            return Game.to_data(self)
        exact = vars(self.leaf_values) | {"algo": self._leaf_algo}
        return {
            "kind": LimitedGame.kind,
            "version": 4,
            "whole": describe_game(self.whole),
            "limit": {"depth": self.limit.depth, "round": self.limit.round},
            "exact_values": exact,
            "dtype": str(self.dtype).removeprefix("torch."),
            "beliefs": self.payoff.weights if isinstance(self.payoff, BeliefPayoff) else None,
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        exact = data["exact_values"] | {"algo": rebuild_algo(data["exact_values"]["algo"])}
        limit = Limit(data["limit"]["depth"], data["limit"]["round"])
        game = _cut(rebuild_game(data["whole"]), limit, ExactValues(**exact))
        game = game.to(dtype=data["dtype"])
        if isinstance(game, LimitedSubgame):
            weights = tuple(map(torch.from_numpy, data["beliefs"]))
            return game.with_beliefs(weights).with_weights(weights)  # checked, and then bit for bit
        return game

    @property
    def _leaf_algo(self) -> Mapping[str, Any]:
        return describe_algo(as_minimizer(self.leaf_values.algo))

    @cached_property
    def _storable(self) -> bool:
        """Whether none of it is the user's code, as a network or a `where` is."""
        if self.whole is None or self.limit is None or self.limit.where is not None:
            return False
        exact = type(self.leaf_values) is ExactValues and self._leaf_algo["builtin"]
        return exact and self.is_as_cut and not holds_code(self.whole)


@dataclass(frozen=True, eq=False, repr=False)
class LimitedSubgame(LimitedGame, Subgame):
    """One that takes beliefs, as `cut` makes of every kind that has no `split` of its own.

    A whole game is the subgame of its first public state.
    """

    payoff: BeliefPayoff
    whole: Game = field(kw_only=True)

    is_as_cut = Subgame.is_as_cut

    @classmethod
    def within(cls, game: Game, limit: Limit, leaf_values: Any) -> Self:
        root, beliefs = _root_of(game)
        part = root.cut(states := limit.leaves_below(root))
        name = name_of_cut(game, len(states), any(own.num_infosets for own in part.treeplexes))
        leaves = StateLeaves.of(part, states)
        function = bound(leaf_values, leaves)
        payoff = DepthLimitedPayoff(part.payoff, leaves, function, game.constant_sum)
        beliefs = tuple(convert(own, payoff.device, payoff.dtype) for own in beliefs)
        plain = Subgame.of(replace(part, payoff=payoff), beliefs)
        parts = name, plain.treeplexes, plain.payoff, plain.labels
        made: Any = {"origin": plain.origin, "whole": game, "leaf_values": leaf_values}
        return cls(*parts, constant_sum=game.constant_sum, **made).to(game.device, game.dtype)

    def uncut(self) -> Game:
        """This game without its limit: `whole`, with the beliefs, locks and tremble of this one."""
        _check_as_cut(self)
        whole, weights, sources = self.whole, self.payoff.weights, self.origin.sources
        if not isinstance(whole, Subgame):
            even = all(own.ndim == 1 and (own == own[0]).all() for own in weights)
            whole = whole if even else self.state.subgame(weights)
        elif not all(map(operator.is_, weights, whole.payoff.weights)):
            whole = whole.with_weights(weights)
        if isinstance(whole, Subgame):
            sources = [*map(places, whole.origin.sources, sources)]
        return self.constraining(whole, sources)


def _cut(game: Game, limit: Limit, leaf_values: Any) -> LimitedGame:
    if split.dispatch(type(game)) is split.dispatch(object):
        return replace(LimitedSubgame.within(game, limit, leaf_values), limit=limit)
    return replace(_valued(*split(game, limit), leaf_values), whole=game, limit=limit)


def _valued(trunk: Game, leaves: Leaves, leaf_values: Any) -> LimitedGame:
    trunk.require_zero_sum("A depth limit", "Solve the whole game.")
    function, total = bound(leaf_values, leaves), trunk.constant_sum
    payoff = DepthLimitedPayoff(trunk.payoff, leaves, function, total)
    parts = trunk.name, trunk.treeplexes, payoff, trunk.labels
    return LimitedGame(*parts, constant_sum=total, leaf_values=leaf_values, trunk=trunk)


def _root_of(game: Game) -> tuple[PublicState, Pair]:
    """The public state at which `game` begins, with its locks and tremble, and the beliefs."""
    if not (isinstance(game, Subgame) and game.payoff.linear):
        root = game.public_states()[0]
        return root, check_beliefs(root, [torch.ones(len(hands)) for hands in root.hands])
    _check_as_cut(game)
    whole = game.constraining(game.state.game, game.origin.sources)
    return whole.public_states().find(game.state), game.payoff.weights


def _check_as_cut(game: Subgame) -> None:
    if not game.is_as_cut:
        raise InputError(
            f"The payoff of {game.name} is no longer that of the whole game. Change the whole "
            "game instead, and cut that."
        )


def name_of_cut(game: Game, leaves: int, acts: bool) -> str:
    """That of `game` cut at so many leaves. It refuses none, and a trunk where nobody `acts`."""
    if not leaves:
        raise InputError(
            f"{game.name} always ends before this limit, so nothing is cut. Give a smaller depth "
            "or round, or a `where` that holds at some public state."
        )
    if not acts:
        raise InputError(f"No player of {game.name} acts before this limit. Cut it later.")
    return f"{game.name} cut at {leaves:,} {'leaves' if leaves > 1 else 'leaf'}"
