"""The game that begins at a public state, and the beliefs that it takes.

Shapes and words are those of `states.py`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert, with_float64
from torchcfr._util.guards import has_tangents
from torchcfr._util.inputs import real_tensor, show
from torchcfr._util.precision import plain_methods
from torchcfr._util.transforms import anywhere, transforming
from torchcfr.core.constraints import refuse_frequencies
from torchcfr.core.game import Game
from torchcfr.core.payoffs import ListedPayoff
from torchcfr.core.policy import as_policy
from torchcfr.core.state import Pair, pair
from torchcfr.core.stored import (
    Order,
    describe_game,
    holds_code,
    rebuild_game,
)
from torchcfr.core.subgames.cut import Cut, constrained_as_part
from torchcfr.core.subgames.payoff import BeliefPayoff, ListedBeliefPayoff, meet_by
from torchcfr.errors import InputError, common_batch

if TYPE_CHECKING:
    from torchcfr.core.subgames.states import PublicState, PublicStates

# Beliefs whose hands meet more rarely than this are scaled up, or float32 would lose them.
RARE = 1e-12
FEW_HANDS = 100  # up to so many, the chance of each pair of hands is kept as a dense matrix


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class Subgame(Game):
    """A public state and all that follows it, with the whole game's names, locks and tremble.

    A pair of hands is dealt in proportion to chance's probability times both players' beliefs.
    """

    kind = "subgame"

    payoff: BeliefPayoff
    origin: Cut = field(kw_only=True)  # as it was cut, before any `to`, `lock` or `tremble`
    complete: bool = field(default=False, kw_only=True)  # whether it runs to the game's end

    @classmethod
    def of(cls, cut: Cut, beliefs: Pair, complete: bool = False) -> Self:
        """`beliefs` are as `check_beliefs` gives them."""
        state, device = cut.state, cut.payoff.device
        kind = ListedBeliefPayoff if isinstance(cut.payoff, ListedPayoff) else BeliefPayoff
        entries = (torch.zeros(1 + cut.num_hands(p), dtype=torch.int64) for p in (0, 1))
        shape = tuple(treeplex.num_sequences for treeplex in cut.treeplexes)
        indices = cut.rooted_hand_of, tuple(index.to(device) for index in entries)
        return cls(
            f"{state.game.name} {state.where}",
            tuple(cut.treeplexes),
            kind(cut.payoff, *indices, tuple(beliefs), shape, state.deal()),
            tuple(cut.labels),
            constant_sum=state.game.constant_sum,
            origin=cut,
            complete=complete,
        )

    @property
    def state(self) -> "PublicState":
        """The public state of the whole game at which it begins."""
        return self.origin.state

    @property
    def beliefs(self) -> Pair:
        """[..., hands] each player's, scaled to sum to 1."""
        return tuple(own / own.sum(-1, keepdim=True) for own in self.payoff.weights)

    def with_beliefs(self, beliefs: Any) -> Self:
        """This subgame with other beliefs: for each player, weights [..., hands] of any scale.

        They may carry a batch and gradients. Nothing of the subgame's size is made.
        """
        weights = self._check_quickly(beliefs) or check_beliefs(self.state, beliefs, self.payoff)
        return self.with_weights(weights)

    def _check_quickly(self, beliefs: Any) -> Pair | None:
        """A fast `check_beliefs`, or None if they need a batch, a gradient, scaling or an error.

        Search makes very many of those, and NumPy takes a tenth of torch's time for so few numbers.
        """
        deal, shares = self._deal_matrix, []
        if deal is None or type(beliefs) not in (tuple, list) or len(beliefs) != 2:
            return None
        for own, count in zip(beliefs, deal.shape, strict=True):
            plain = type(own) is Tensor and own.is_cpu and not own.requires_grad
            if not plain or own.dtype != torch.float64 or has_tangents([own]):
                return None
            numbers = own.tolist() if own.shape == (count,) else [0]
            if not (min(numbers) >= 0 and 0 < (total := sum(numbers)) < math.inf):
                return None
            shares.append(np.array([number / total for number in numbers]))
        met = shares[0].dot(deal).dot(shares[1])
        return tuple(map(torch.from_numpy, shares)) if met >= RARE else None

    @cached_property
    def _deal_matrix(self) -> np.ndarray | None:
        """[H, H] how likely chance deals each pair of hands, if that is one small matrix."""
        deal, hands = self.payoff.deal, [own.shape[-1] for own in self.payoff.weights]
        if (
            max(hands) > FEW_HANDS
            or deal.batch_shape
            or self.device.type != "cpu"
            or transforming()
        ):
            return None
        return meet_by(deal, 1, torch.eye(hands[0], dtype=deal.dtype)).numpy(force=True)

    def with_weights(self, weights: Pair) -> Self:
        """As `with_beliefs`, for weights from `check_beliefs`. They are not scaled again."""
        refuse_frequencies(self.treeplexes, "Other beliefs")
        (first, second), old = weights, self.payoff.weights[0]
        weights = convert(first, old.device, old.dtype), convert(second, old.device, old.dtype)
        # A copy, which needs no new checks, and keeps what is cached: none of it reads the weights.
        game = object.__new__(type(self))
        vars(game).update(vars(self), payoff=replace(self.payoff, weights=weights))
        return game

    def hand_values(self, policy: Any, best: bool = False) -> Pair:
        """[..., hands] what each player expects with each hand, under a policy of this subgame.

        With `best`, each instead plays a best response. A hand that meets no other has the value 0.
        """
        weights = self.payoff.weights
        earned = self.cut.values(as_policy(self, policy).strategies, weights, best)

        def values(player: int) -> Tensor:
            met = self.payoff.meet(player, weights[1 - player])
            return (earned[player] + player * self.constant_sum * met) / (met + (met == 0))

        return pair(values)

    def public_states(self) -> "PublicStates":
        return self.state.states_of(self)

    def constrain_whole(self, whole: Game, sources: Sequence[np.ndarray]) -> Game:
        """`whole` with this game's tremble, and with its locks at the sequences `sources` [S]."""
        treeplexes = tuple(map(constrained_as_part, whole.treeplexes, self.treeplexes, sources))
        return whole if treeplexes == whole.treeplexes else replace(whole, treeplexes=treeplexes)

    @property
    def is_as_cut(self) -> bool:
        """Whether its payoffs are still the whole game's."""
        weighted = isinstance(self.payoff, BeliefPayoff)
        return weighted and self.payoff.rooted.has_numbers_of(self.origin.payoff)

    def picked(self, pick: Callable[[Tensor], Tensor]) -> Self:
        game, whole = super().picked(pick), self.state.game
        if not (self.complete and whole.batch_shape):
            return game
        return replace(game, origin=whole.picked(pick).public_states().find(self.state).cut())

    def saved_order(self, player: int) -> Order:
        return self.origin.saved_order(player) if self._storable else super().saved_order(player)

    def to_data(self) -> dict[str, Any]:
        if not self._storable:
            return super().to_data()
        data = {"kind": self.kind, "version": 4, "whole": describe_game(self.state.game)}
        return data | {"history": self.state.history, "beliefs": self.payoff.weights}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        state = rebuild_game(data["whole"]).public_states().find(data["history"])
        weights = tuple(map(torch.from_numpy, data["beliefs"]))
        subgame = Subgame.of(state.cut(), check_beliefs(state, weights), complete=True)
        return subgame.to(dtype=weights[0].dtype).with_weights(weights)

    @cached_property
    def _storable(self) -> bool:
        return self.complete and self.is_as_cut and not holds_code(self.state.game)

    @cached_property
    def cut(self) -> Cut:
        origin, rooted = self.origin, self.payoff.rooted
        if rooted is origin.payoff and self.treeplexes == tuple(origin.treeplexes):
            return origin
        return replace(origin, treeplexes=self.treeplexes, payoff=rooted)


def check_beliefs(state: "PublicState", beliefs: Any, payoff: BeliefPayoff | None = None) -> Pair:
    """[..., H] each player's beliefs at `state`, as the weights of a `BeliefPayoff`.

    They sum to 1, unless their hands meet only rarely. Their precision and device are those of
    `payoff`, or without one, those of the state's game.
    """
    like, deal = (
        (state.game.payoff, state.deal()) if payoff is None else (payoff.rooted, payoff.deal)
    )
    if not isinstance(beliefs, tuple | list) or len(beliefs) != 2:
        raise InputError(
            f"beliefs is {show(beliefs)}. Give a pair: for each player, a tensor [..., hands]."
        )
    first, second = (_shares(state, player, beliefs[player]) for player in (0, 1))
    if first.ndim > 1 or second.ndim > 1:
        batches = {"player 0's beliefs": first.shape[:-1], "player 1's": second.shape[:-1]}
        common_batch({"the game": like.batch_shape} | batches)
    exact = partial(convert, device=with_float64(like.device), dtype=torch.float64)
    first, second = exact(first), exact(second)
    met = (first * meet_by(deal.map(exact), 0, second)).sum(-1, keepdim=True).detach()
    if not met.is_meta and anywhere((1 / met).isinf()):
        raise InputError(
            f"The beliefs {state.where} are on hands that never meet there. Give weight to a pair "
            "of hands that chance can deal together."
        )
    scale = torch.where(met < RARE, met.rsqrt(), 1)
    return tuple(convert(scale * own, like.device, like.dtype) for own in (first, second))


def _shares(state: "PublicState", player: int, belief: Any) -> Tensor:
    weights, count = real_tensor(belief, f"Player {player}'s belief"), len(state.hands[player])
    if weights.shape[-1:] != (count,) or not weights.numel():
        raise InputError(
            f"Player {player}'s belief has shape {list(weights.shape)}. Give shape [..., {count}], "
            "with a weight for each of that player's hands in the public state's `hands`."
        )
    # Dividing by the largest first keeps the sum finite.
    least, largest = weights.detach().aminmax(dim=-1, keepdim=True)
    if not weights.is_meta and anywhere((least < 0) | (largest == 0)):
        if anywhere(least < 0):
            raise InputError(f"Player {player}'s belief has a negative weight. Make it 0 or more.")
        raise InputError(
            f"Player {player}'s belief {state.where} is all zero, so that player never plays to "
            "there. Give beliefs with some weight, or a policy that does."
        )
    weights = weights / largest
    return weights / weights.sum(-1, keepdim=True)
