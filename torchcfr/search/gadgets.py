"""The games that re-solve a subgame safely for one player.

The opponent's best response to the blueprint earns b(h) with each hand h at the root. A new
strategy is safe if it lets no hand earn more. So in both gadgets the opponent earns the subgame's
payoff less b(h), after one more decision:

- "resolve" (Burch, Johanson and Bowling 2014): dealt h, enter the subgame or take 0;
- "maxmargin" (Moravčík et al. 2016): choose h.

Shapes: H the player's hands, G the opponent's, and g those of them that the gadget offers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr.core.game import Game
from torchcfr.core.labels import Labels, ListedLabels
from torchcfr.core.payoffs import ListedPayoff, Payoff, Reaches, SparsePayoff, opposing
from torchcfr.core.subgames import Cut
from torchcfr.core.subgames.payoff import WeightedPayoff
from torchcfr.core.treeplex import Treeplex
from torchcfr.games.public.bordered import NO_PRICES, Border, BorderedPayoff, Prices
from torchcfr.games.public.ranked import RootedPayoff

T = TypeVar("T")
# With more pairs of sequences, or entries, the operator is faster than a list. A river with 150
# hands each is within both.
MOST_PAIRS, MOST_ENTRIES = 2**22, 2**18


def gadget(cut: Cut, player: int, belief: Tensor, values: Tensor, method: str) -> Game:
    """The game whose solution re-solves `cut` for `player`, who has the same treeplex in it.

    belief: [..., H] the player's reach.
    values: [..., G] b, as counterfactual values against that belief.
    """
    other, met = 1 - player, cut.state.meet(1 - player, belief)
    hands = _hands_in_play(cut, other, met)
    names = [*map(cut.state.hands[other].__getitem__, hands.tolist())]
    if method == "resolve":
        # Dividing by more than 1 would make the gadget's error less than the whole game's.
        total = met.sum(-1, keepdim=True).clamp(max=1)
        weights = _inverse(total).expand_as(met)
        top = ListedLabels(names, [["enter", "take"]] * len(names))
    else:
        weights, top = _inverse(met), ListedLabels([""], [names])
    entries = np.zeros(1 + met.shape[-1], np.int64)  # as a `WeightedPayoff` takes them
    entries[1 + hands] = 1 + np.arange(len(hands))
    treeplex = cut.below(other, len(top.action_names[0]), len(top.names), entries[1:])
    treeplexes = _ordered(player, cut.treeplexes[player], treeplex)
    both = _ordered(player, np.zeros(1 + belief.shape[-1], np.int64), entries)
    payoff = GadgetPayoff(
        cut.payoff,
        cut.rooted_hand_of,
        tuple(torch.as_tensor(own, device=belief.device) for own in both),
        _ordered(player, belief, weights),
        tuple(own.num_sequences for own in treeplexes),
        player,
        (values * weights)[..., hands],
    )
    if method == "maxmargin" and not (alive := weights[..., hands] > 0).all():
        payoff = _without_dead_hands(payoff, treeplexes, alive)
    labels = _ordered(player, cut.labels[player], GadgetLabels(top, cut.labels[other]))
    name = f"the {method} gadget of {cut.state.game.name} {cut.state.where}"
    listed = isinstance(cut.payoff, ListedPayoff)
    return Game(name, treeplexes, payoff.listed() if listed else payoff, labels)


def can_list(payoff: Payoff) -> bool:
    """Whether it is a small operator that `as_listed` takes."""
    small = math.prod(payoff.shape) <= MOST_PAIRS and not payoff.batch_shape
    return small and payoff.linear and not isinstance(payoff, ListedPayoff)


def as_listed(game: Game) -> Game:
    """A gadget with its operator's entries, found by a product with each sequence of one player.

    `auto` can then finish it exactly, and its iterations call no Python.
    """
    payoff = game.payoff
    player = int(payoff.shape[1] > payoff.shape[0])
    units = torch.eye(payoff.shape[1 - player], dtype=payoff.dtype)
    earned = units.new_empty(len(units), payoff.shape[player])
    payoff.map(Tensor.cpu).utility_into(player, units, earned)
    other, own = earned.nonzero().T.contiguous()
    if len(own) > MOST_ENTRIES:
        return game
    values = earned[other, own] * (-1 if player else 1)
    listed = SparsePayoff(*_ordered(player, own, other), values, payoff.shape)
    return game.with_payoff(listed.map(lambda numbers: numbers.to(game.device)))


@dataclass(frozen=True, eq=False)
class GadgetPayoff(WeightedPayoff, BorderedPayoff):
    player: int
    fees: Tensor  # [..., g] what the opponent pays to enter with each hand

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return *super().parameters, self.fees

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(super().map(function), fees=function(self.fees))

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        fees = self._paid(player, reaches)
        return super().utility(player, reaches) + pad(
            fees, (0, self.shape[player] - fees.shape[-1])
        )

    def utility_into(self, player: int, reaches: Reaches, out: Tensor) -> None:
        super().utility_into(player, reaches, out)
        fees = self._paid(player, reaches)
        out[..., : fees.shape[-1]] += fees

    def listed(self) -> SparsePayoff:
        inner, offered = super().listed(), 1 + torch.arange(self.fees.shape[-1], device=self.device)
        rows, columns = _ordered(self.player, 0 * offered, offered)
        parts = inner.values, -self.fees if self.player else self.fees
        values = torch.cat([part.expand(*self.batch_shape, -1) for part in parts], -1)
        rows, columns = torch.cat([inner.rows, rows]), torch.cat([inner.columns, columns])
        return SparsePayoff(rows, columns, values, self.shape)

    def cards(self) -> Payoff:
        return self.rooted.ranked if isinstance(self.rooted, RootedPayoff) else self

    def border(self) -> Border:
        rooted, offered = cast(RootedPayoff, self.rooted), 1 + np.arange(self.fees.shape[-1])
        hands = rooted.ranked.layout.hands
        shares = [own.numpy()[..., held] for own, held in zip(self.weights, hands, strict=True)]
        entries = [own.numpy()[1 + held] for own, held in zip(self.entries, hands, strict=True)]
        prices = _ordered(self.player, NO_PRICES, Prices(offered, 0 * offered, self.fees.numpy()))
        return Border(shares, [own * rooted.chance.numpy() for own in shares], entries, [*prices])

    def _paid(self, player: int, reaches: Reaches) -> Tensor:
        """What the fees earn the player's first sequences."""
        reach = opposing(player, reaches)
        if player != self.player:
            return pad(-self.fees * reach[..., :1], (1, 0))
        return (self.fees * reach[..., 1 : 1 + self.fees.shape[-1]]).sum(-1, keepdim=True)


@dataclass(frozen=True, eq=False)
class GadgetLabels(Labels):
    top: ListedLabels  # of the gadget's own decisions, which come first
    rest: Labels  # of the subgame

    def name(self, infoset: int) -> str:
        below = infoset - len(self.top.names)
        return self.rest.name(below) if below >= 0 else f"(gadget) {self.top.name(infoset)}"

    def actions(self, infoset: int) -> list[str]:
        below = infoset - len(self.top.names)
        return self.rest.actions(below) if below >= 0 else self.top.actions(infoset)

    def find(self, name: str) -> list[int]:
        return [len(self.top.names) + infoset for infoset in self.rest.find(name)]


def _hands_in_play(cut: Cut, player: int, met: Tensor) -> np.ndarray:
    """[g] those that move in the cut or meet a hand there, and at least one.

    In a game of cards, they are few of the deck's.
    """
    in_play = (met > 0).reshape(-1, met.shape[-1]).any(0).numpy(force=True)
    in_play[cut.hand_of[player][1:]] = True
    return np.flatnonzero(in_play) if in_play.any() else np.zeros(1, np.int64)


def _without_dead_hands(
    payoff: GadgetPayoff, treeplexes: tuple[Treeplex, ...], alive: Tensor
) -> GadgetPayoff:
    """Keep the opponent from choosing a hand that the player's belief rules out.

    Its margin is always 0, and would hide all larger ones. So it gets a fee above any margin, which
    the player's best response to one strategy bounds.
    """
    player, other = payoff.player, treeplexes[1 - payoff.player]
    rest = other.num_sequences - 1 - alive.shape[-1]
    strategy = other.normalize(pad(alive.to(payoff.dtype), (1, rest), value=1))
    utility = payoff.utility(player, other.reach(strategy))
    bound = treeplexes[player].best_action_values(utility)[..., :1].detach()
    return replace(payoff, fees=torch.where(alive, payoff.fees, 2 * bound.abs()))


def _inverse(weights: Tensor) -> Tensor:
    """0 where they are too small to divide by."""
    usable = weights > torch.finfo(weights.dtype).tiny ** 0.5
    return usable / torch.where(usable, weights, 1)


def _ordered(player: int, own: T, other: T) -> tuple[T, T]:
    return (other, own) if player else (own, other)
