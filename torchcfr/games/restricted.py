"""The game that a lock with a weight makes: one player follows a model m with a probability p.

Chance decides once, before play, whether the player follows the model or is free, and only that
player is told. The others then face the sequence form p m + (1 − p) y, where y is the free play.
Their part of an equilibrium is the restricted Nash response (Johanson, Zinkevich and Bowling 2007).

Shapes: S the modelled player's sequences, `...` a batch.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.devices import convert
from torchcfr._util.indexing import take
from torchcfr._util.inputs import real_tensor, show
from torchcfr._util.precision import plain_methods
from torchcfr._util.transforms import anywhere
from torchcfr.core.constraints import as_model, unconstrained
from torchcfr.core.game import Game
from torchcfr.core.payoffs import ListedPayoff, Payoff, Reaches, SparsePayoff
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.stored import (
    Order,
    describe_game,
    from_saved,
    holds_code,
    rebuild_game,
    to_saved,
)
from torchcfr.errors import InputError, common_batch
from torchcfr.games.public.bordered import Border, BorderedPayoff, Prices, border_of, cards_of


@dataclass(frozen=True, eq=False)
class RestrictedPayoff(BorderedPayoff):
    """`plain`, with the model mixed into one player's sequence form."""

    plain: Payoff
    player: int
    model: Tensor  # [..., S] in sequence form
    weight: Tensor  # [..., 1] the probability of following it

    shape = property(lambda self: self.plain.shape)
    zero_sum = property(lambda self: self.plain.zero_sum)
    traceable = property(lambda self: self.plain.traceable)
    linear = property(lambda self: self.plain.linear)

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return *self.plain.parameters, self.model, self.weight

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        plain, model, weight = self.plain.map(function), function(self.model), function(self.weight)
        return replace(self, plain=plain, model=model, weight=weight)

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        utility = self.plain.utility(player, self.faced(player, reaches))
        if player != self.player:
            return utility
        return (1 - self.weight) * utility + pad(self._earned(utility), (0, self.shape[player] - 1))

    def utility_into(self, player: int, reaches: Reaches, out: Tensor) -> None:
        self.plain.utility_into(player, self.faced(player, reaches), out)
        if player == self.player:
            earned = self._earned(out)
            out.mul_(1 - self.weight)[..., :1].add_(earned)

    def term_size(self) -> Tensor | float:
        return self.plain.term_size()

    def direct(self) -> Payoff:
        return replace(self, plain=self.plain.direct())

    def cards(self) -> Payoff:
        return cards_of(self.plain)

    def border(self) -> Border:
        """The free play meets the other player with 1 − p, and the model sets prices with p."""
        plain, other, weight = border_of(self.plain), 1 - self.player, self.weight.numpy()
        earned = lost = self._against_model(self.plain)
        if not self.zero_sum:
            lost = self._against_model(_mirrored(self.plain))
        sequences = np.flatnonzero(
            np.logical_or(earned, lost).reshape(-1, self.shape[other]).any(0)
        )
        earned, lost = earned.take(sequences, -1), lost.take(sequences, -1)
        modelled = Prices(sequences, 0 * sequences, -earned, lost - earned)
        prices = [own.times(1 - weight) for own in plain.prices]
        prices[other] = prices[other].plus(modelled.times(weight))
        return plain._replace(scales=[(1 - weight) * own for own in plain.scales], prices=prices)

    def mixture(self, free: Tensor) -> Tensor:
        """[..., S] p m + (1 − p) y. The factor y₀ is 1, and keeps the operator linear."""
        return self.weight * free[..., :1] * self.model + (1 - self.weight) * free

    def faced(self, player: int, reaches: Reaches) -> Reaches:
        """`reaches` with the `mixture` in place of the free play, where `player` reads it."""
        if player == self.player and self.linear:
            return reaches
        if isinstance(reaches, Tensor):
            return self.mixture(reaches)
        return [self.mixture(own) if p == self.player else own for p, own in enumerate(reaches)]

    def _against_model(self, payoff: Payoff) -> np.ndarray:
        """What each of the other player's sequences earns."""
        earned = self.model.new_empty(*self.batch_shape, self.shape[other := 1 - self.player])
        payoff.utility_into(other, self.model.expand(*self.batch_shape, -1).contiguous(), earned)
        return earned.numpy()

    def _earned(self, utility: Tensor) -> Tensor:
        """[..., 1] the model's part of the value. No choice changes it."""
        return self.weight * (self.model * utility).sum(-1, keepdim=True)


def _mirrored(payoff: Any) -> Payoff:
    """That of a game of cards in which each player earns what the other loses in this one."""
    if isinstance(payoff, RestrictedPayoff):
        return replace(payoff, plain=_mirrored(payoff.plain))
    streets = [street.mirrored() for street in payoff.layout.streets]
    return replace(payoff, layout=replace(payoff.layout, streets=streets), cache={})


class ListedRestrictedPayoff(RestrictedPayoff, ListedPayoff):
    def sparse(self) -> SparsePayoff:
        """Each entry comes twice: for the free play, and at the empty sequence for the model."""
        plain = cast(ListedPayoff, self.plain).sparse()
        ends = [plain.rows, plain.columns]
        followed = self.weight * take(self.model, ends[self.player]) * plain.values
        values = torch.cat(torch.broadcast_tensors((1 - self.weight) * plain.values, followed), -1)
        rows, columns = (torch.cat([end, end * (p != self.player)]) for p, end in enumerate(ends))
        return SparsePayoff(rows, columns, values, self.shape)


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class RestrictedGame(Game):
    """A game in which one player follows a model with a probability, and else plays freely.

    That player's strategy in it is the free play. It has the plain game's names.
    """

    kind = "restricted"

    payoff: RestrictedPayoff
    origin: Game = field(kw_only=True)  # the plain game, before any later `to` or `lock`

    @classmethod
    def of(cls, game: Game, model: Any, player: int | None, weight: Any) -> Self:
        if player is None:
            raise InputError("A lock with a weight is on one player. Say which, with player=.")
        share = real_tensor(weight, "weight")
        if anywhere((share < 0) | (share > 1)):
            raise InputError(f"weight is {show(weight)}. Give a probability, from 0 to 1.")
        policy = as_model(game, model, [player])
        strategy, treeplex = policy.strategies[player], policy.game.treeplexes[player]
        common_batch(
            {"game": game.batch_shape, "model": strategy.shape[:-1], "weight": share.shape}
        )
        return cls._around(game, player, treeplex.reach(strategy), share)

    @cached_property
    def plain(self) -> Game:
        """The game without the model."""
        return self.origin.with_payoff(self.payoff.plain)

    def mixture(self, policy: Any) -> Policy:
        """The model and the free play together, as a policy of the unconstrained plain game."""
        strategies, player = list(as_policy(self, policy).strategies), self.payoff.player
        game = replace(self.plain, treeplexes=unconstrained(self))
        reach = self.payoff.mixture(self.treeplexes[player].reach(strategies[player]))
        strategies[player] = game.treeplexes[player].normalize(reach)
        return Policy(game, tuple(strategies))

    def node(self, policy: Any, line: Any = "", member: Any = None) -> Any:
        """Of the `mixture`, so that ranges and values are those that the other player meets."""
        return self.mixture(policy).node(line, member)

    def tremble(self, epsilon: float) -> Self:
        """As `Game.tremble`. The model, like a lock, does not tremble."""
        payoff = replace(self.payoff, plain=self.plain.tremble(epsilon).payoff)
        return replace(super().tremble(epsilon), payoff=payoff)

    def picked(self, pick: Callable[[Tensor], Tensor]) -> Self:
        game, plain = super().picked(pick), self.plain.picked(pick)
        return replace(game, payoff=replace(game.payoff, plain=plain.payoff), origin=plain)

    def counterfactual_reach(self, player: int, reaches: Reaches) -> Tensor | None:
        reach = self.plain.counterfactual_reach(player, self.payoff.faced(player, reaches))
        free = 1 - self.payoff.weight if player == self.payoff.player else 1
        return None if reach is None else free * reach

    def payoff_range(self) -> tuple[Tensor, Tensor] | None:
        return self.plain.payoff_range()

    def rescaled(self, offset: Tensor, exponent: Tensor | None = None) -> Self | None:
        if (plain := self.plain.rescaled(offset, exponent)) is None:
            return None
        return replace(self, payoff=replace(self.payoff, plain=plain.payoff))

    def public_states(self) -> NoReturn:
        raise InputError(
            f"{self.name} has no subgames, since what the others believe of the model changes in "
            "play. Take the subgame of the plain game, and lock it with a weight afterwards."
        )

    def to_openspiel(self) -> Any:
        return self.origin.to_openspiel()

    def openspiel_states(self, player: int, infosets: slice) -> Iterator[tuple[int, Any]]:
        return self.origin.openspiel_states(player, infosets)

    def saved_order(self, player: int) -> Order:
        return self.plain.saved_order(player) if self._storable else super().saved_order(player)

    def to_data(self) -> dict[str, Any]:
        if not self._storable:
            return super().to_data()
        payoff = self.payoff
        model = to_saved(payoff.model.numpy(force=True), self.saved_order(payoff.player))
        data = {"kind": self.kind, "version": 4, "plain": describe_game(self.plain)}
        return data | {"player": payoff.player, "model": model, "weight": payoff.weight[..., 0]}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        plain = rebuild_game(data["plain"])
        player = plain.players.index(data["player"])
        model = from_saved(data["model"], plain.saved_order(player), plain.payoff.shape[player])
        return cls._around(plain, player, *map(torch.from_numpy, (model, data["weight"])))

    @classmethod
    def _around(cls, game: Game, player: int, model: Tensor, weight: Tensor) -> Self:
        kind = ListedRestrictedPayoff if isinstance(game.payoff, ListedPayoff) else RestrictedPayoff
        model, weight = (convert(own, game.device, game.dtype) for own in (model, weight))
        payoff = kind(game.payoff, player, model, weight[..., None])
        parts = f"{game.name} with a model of player {player}", game.treeplexes, payoff, game.labels
        return cls(*parts, constant_sum=game.constant_sum, origin=game)

    @cached_property
    def _storable(self) -> bool:
        return isinstance(self.payoff, RestrictedPayoff) and not holds_code(self.plain)
