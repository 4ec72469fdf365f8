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
from torchcfr.core.payoffs import Payoff
from torchcfr.core.state import Pair
from torchcfr.core.stored import Order, describe_game, holds_code, rebuild_game
from torchcfr.core.subgames import PublicState, Subgame, check_beliefs
from torchcfr.core.subgames.cut import index_in
from torchcfr.core.subgames.payoff import BeliefPayoff
from torchcfr.core.subgames.states import already_cut
from torchcfr.errors import InputError
from torchcfr.games.load import load_game
from torchcfr.games.public.card_game import CardGame
from torchcfr.minimizers import as_minimizer
from torchcfr.results.saving import describe_algo, rebuild_algo
from torchcfr.search.depth.cards import CardLeaves
from torchcfr.search.depth.exact import ExactValues
from torchcfr.search.depth.leaves import Leaves, Limit, StateLeaves, name_of_cut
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
    """The arguments of `limited_game`. A kind of game that has `Leaves` of its own registers here.

    By default, the trunk is a subgame. A whole game is that of its first public state.
    """
    if isinstance(game, Subgame):
        _check_as_cut(game)
        whole = game.constrain_whole(game.state.game, game.origin.sources)
        root, beliefs = whole.public_states().find(game.state), game.payoff.weights
    else:
        root = game.public_states()[0]
        beliefs = check_beliefs(root, [torch.ones(len(hands)) for hands in root.hands])
    part = root.cut(states := limit.leaves_below(root))
    name = name_of_cut(game, len(states), any(own.num_infosets for own in part.treeplexes))
    beliefs = tuple(convert(own, part.payoff.device, part.payoff.dtype) for own in beliefs)
    return replace(Subgame.of(part, beliefs), name=name), StateLeaves.of(part, states)


split.register(CardGame, CardLeaves.split)


def limited_game(trunk: Game, leaves: Leaves, leaf_values: Any) -> "LimitedGame":
    """`trunk`, which pays nothing at its `leaves`, with the values of a leaf function there."""
    limited = LimitedGame.of(trunk, leaves, leaf_values)
    limited.limited_payoff.check()
    return limited


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class LimitedGame(Game):
    """A game with a depth limit. It remembers how it was cut."""

    kind = "limited"

    leaf_values: Any = field(kw_only=True)  # as the user gave them
    trunk: Game = field(kw_only=True)  # as `split` gave it
    first_payoff: Payoff = field(kw_only=True)  # the `limited_payoff` when it was cut
    whole: Game | None = field(default=None, kw_only=True)  # that which was cut
    limit: Limit | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, trunk: Game, leaves: Leaves, leaf_values: Any) -> Self:
        trunk.require_zero_sum("A depth limit", "Solve the whole game.")
        total, function = trunk.constant_sum, bound(leaf_values, leaves)
        payoff: Payoff
        if isinstance(trunk, Subgame) and isinstance(leaves, StateLeaves):
            limited = DepthLimitedPayoff(trunk.payoff.rooted, leaves, function, total)
            payoff = Subgame.of(replace(trunk.origin, payoff=limited), trunk.payoff.weights).payoff
        else:
            payoff = limited = DepthLimitedPayoff(trunk.payoff, leaves, function, total)
        made: Any = {"leaf_values": leaf_values, "trunk": trunk, "first_payoff": limited}
        return cls(trunk.name, trunk.treeplexes, payoff, trunk.labels, constant_sum=total, **made)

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
        return self.limited_payoff.has_numbers_of(self.first_payoff)

    @property
    def leaves(self) -> Leaves:
        return self.limited_payoff.leaves

    @cached_property
    def as_subgame(self) -> Subgame:
        """The trunk, with this game's payoff, locks and tremble."""
        if not (isinstance(self.trunk, Subgame) and isinstance(self.payoff, BeliefPayoff)):
            raise InputError(
                f"{self.name} takes no other beliefs and has no values of hands. Use the game that "
                "was cut, and cut it afterwards."
            )
        return replace(self.trunk, payoff=self.payoff, treeplexes=self.treeplexes)

    @property
    def state(self) -> PublicState:
        return self.as_subgame.state

    @property
    def beliefs(self) -> Pair:
        return self.as_subgame.beliefs

    def with_beliefs(self, beliefs: Any) -> Self:
        """As `Subgame.with_beliefs`."""
        return replace(self, payoff=self.as_subgame.with_beliefs(beliefs).payoff)

    def hand_values(self, policy: Any, best: bool = False) -> Pair:
        """As `Subgame.hand_values`, by the leaf function."""
        return self.as_subgame.hand_values(policy, best)

    def uncut(self) -> Game:
        """This game without its limit: `whole`, with the beliefs, locks and tremble of this one."""
        _check_as_cut(self)
        above, whole = self.as_subgame, cast(Game, self.whole)
        weights, sources = above.payoff.weights, above.origin.sources
        if not isinstance(whole, Subgame):
            even = all(own.ndim == 1 and (own == own[0]).all() for own in weights)
            whole = whole if even else above.state.subgame(weights)
        elif not all(map(operator.is_, weights, whole.payoff.weights)):
            whole = whole.with_weights(weights)
        if isinstance(whole, Subgame):
            sources = [*map(index_in, whole.origin.sources, sources)]
        return above.constrain_whole(whole, sources)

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
        if isinstance(game.payoff, BeliefPayoff):
            again = replace(again, payoff=again.as_subgame.with_weights(game.payoff.weights).payoff)
        return cast(Self, replace(again, treeplexes=self.treeplexes))

    def saved_order(self, player: int) -> Order:
        if not self._storable:
            return super().saved_order(player)
        trunk = self.trunk
        return (trunk.origin if isinstance(trunk, Subgame) else trunk).saved_order(player)

    def to_data(self) -> dict[str, Any]:
        if not (self._storable and self.whole and self.limit):
            return super().to_data()
        exact = vars(self.leaf_values) | {"algo": self._leaf_algo}
        return {
            "kind": self.kind,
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
        if not isinstance(game.payoff, BeliefPayoff):
            return game
        weights = tuple(map(torch.from_numpy, data["beliefs"]))
        checked = game.as_subgame.with_beliefs(weights)
        return replace(game, payoff=checked.with_weights(weights).payoff)  # bit for bit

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


def _cut(game: Game, limit: Limit, leaf_values: Any) -> LimitedGame:
    limited = LimitedGame.of(*split(game, limit), leaf_values)
    return replace(limited, whole=game, limit=limit).to(game.device, game.dtype)


def _check_as_cut(game: Subgame | LimitedGame) -> None:
    if not game.is_as_cut:
        raise InputError(
            f"The payoff of {game.name} is no longer that of the whole game. Change the whole "
            "game instead, and cut that."
        )
