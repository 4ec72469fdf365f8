"""Games of cards: what hold'em and the pokers share. Shapes: N hands of the deck's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.indexing import sum_into
from torchcfr._util.precision import plain_methods
from torchcfr.core.constraints import refuse_frequencies
from torchcfr.core.game import Game
from torchcfr.core.payoffs import Reaches, opposing
from torchcfr.core.policy import as_policy
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames import check_beliefs
from torchcfr.core.subgames.cut import constrained_as_whole
from torchcfr.games.public.betting import BettingTree, PublicNode
from torchcfr.games.public.places import CardLabels, CardPlace, Line
from torchcfr.games.public.ranked import RankedPayoff
from torchcfr.games.public.states import CardState, CardStates

Hands = tuple[np.ndarray, np.ndarray]  # [H] each player's, ascending
Stop = Callable[[Any], bool]  # whether a decision becomes a leaf, under a depth limit


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class CardGame(Game):
    """A game on a `BettingTree`. A subclass has its rules, by which it is `rebuilt`."""

    listing_limit = float("inf")
    place_type: ClassVar[type[CardPlace]] = CardPlace
    labels_type: ClassVar[type[CardLabels]] = CardLabels

    payoff: RankedPayoff
    labels: tuple[CardLabels, CardLabels]
    arrangement: BettingTree[Any] = field(kw_only=True)

    @classmethod
    def of(cls, name: str, tree: BettingTree[Any], ranges: tuple[Tensor, Tensor]) -> Self:
        """`ranges` [..., N] have each player's weight of each hand."""
        first, second = (tree.layout.treeplex(player).to(ranges[0].device) for player in (0, 1))
        root, payoff = cls.place_type.root(tree), RankedPayoff(tree.layout, ranges)
        labels = cls.labels_type(root, 0), cls.labels_type(root, 1)
        return cls(name, (first, second), payoff, labels, arrangement=tree)

    def rebuilt(
        self, name: str, line: tuple[str, ...], hands: Hands, stop: Stop | None = None
    ) -> Self:
        """The game after `line`, with these ranges but other `hands`, and no symmetry or locks."""
        raise NotImplementedError

    def with_beliefs(self, beliefs: Any) -> Self:
        """This game with another deal: for each player, weights [..., hands] of any scale.

        They follow `state.hands`, and may carry a batch and gradients. No symmetry is kept.
        """
        refuse_frequencies(self.treeplexes, "Another deal")
        game = self.without_symmetry()
        first, second = (
            convert(own, self.device, self.dtype) for own in check_beliefs(game.state, beliefs)
        )
        return replace(game, payoff=replace(game.payoff, ranges=(first, second)), openspiel=None)

    def place(self, line: Line = "") -> CardPlace:
        return self.place_type.at(self.arrangement, line)

    def after(self, place: CardPlace, stop: Stop | None = None) -> Self:
        """The part from `place` on, with these ranges, locks and tremble. It is `rebuilt`."""
        allowed = place.deck.unblocked(place.cards)
        first, second = (np.flatnonzero(own & allowed) for own in self.payoff.layout.stored)
        name = self.name.removesuffix(f" {self.place().where}")
        name += f" {place.where}" * bool(place.line)
        part = self.rebuilt(name, place.line, (first, second), stop)
        if not any(treeplex.constrained for treeplex in self.treeplexes):
            return part
        treeplexes = (
            constrained_as_whole(
                own, self.treeplexes[p], place.tree.representatives(part.arrangement, p)
            )
            for p, own in enumerate(part.treeplexes)
        )
        return replace(part, treeplexes=tuple(treeplexes))

    @property
    def state(self) -> CardState:
        """The public state at which it begins."""
        return CardState(self, self.place())

    def public_states(self) -> CardStates:
        return CardStates(self)

    def hand_values(self, policy: Any, best: bool = False) -> Pair:
        """[..., N] what each hand expects to win under a policy, for each player.

        With `best`, by a best response. It is 0 for a hand that the game lacks, or that meets none.
        """
        state = self.state
        cut, policy = state.cut(), as_policy(state.game, policy)
        beliefs, strategies = state.beliefs(policy), policy.strategies

        def values(player: int) -> Tensor:
            reach = cut.spread(1 - player, strategies[1 - player], beliefs[1 - player])
            met = state.meet(player, beliefs[1 - player])
            earned = cut.values(player, reach, None if best else strategies[player])
            return earned * (met > 0) / (met + (met == 0))

        return pair(values)

    @property
    def beliefs(self) -> Pair:
        """[..., N] each range, without the hands that the board blocks, scaled to sum to 1."""
        shares, count = self.payoff.deal()[0], len(self.payoff.layout.deck.hands)
        return pair(lambda p: sum_into(count, self.payoff.hands(p), shares[p]))

    @property
    def has_symmetry(self) -> bool:
        return len(self.payoff.layout.symmetries) > 1

    def without_symmetry(self) -> Self:
        return self._full if self.has_symmetry else self

    @cached_property
    def _full(self) -> Self:
        full = self.rebuilt(self.name, self.arrangement.line, self.payoff.layout.hands)
        return full.tremble(epsilon) if (epsilon := self.treeplexes[0].tremble) else full

    def representatives(self, player: int) -> np.ndarray:
        return self.arrangement.representatives(self.without_symmetry().arrangement, player)

    def multiplicities(self, player: int) -> np.ndarray:
        return self.payoff.layout.multiplicities(player)

    def counterfactual_reach(self, player: int, reaches: Reaches) -> Tensor:
        (shares, meeting), tree = self.payoff.deal(), self.arrangement
        parts: dict[PublicNode, Tensor] = {}
        tables = self.payoff.reaches(1 - player, opposing(player, reaches), shares[1 - player])
        for level, (nodes, reach) in enumerate(zip(tree.nodes, tables, strict=True)):
            own = [node for node in nodes if node.acts(player)]
            if not own:
                continue
            table = self.payoff.table(player, level)
            met = table.showdown.met(reach[..., [node.rows[1 - player] for node in own], :, :])
            met = met * met.new_tensor(tree.layout.streets[level].chances)[:, None]
            met = table.pool(met * (shares[player] / meeting)[..., None, None, :])
            parts.update(zip(own, met.unbind(-2), strict=True))
        sums = torch.cat([meeting[..., :0], *(parts[n] for n in tree.decisions[player])], -1)
        counts = self.multiplicities(player)[self.treeplexes[player].first_sequences]
        return sums / sums.new_tensor(counts)

    def range_differences(self, old: "CardGame", players: Sequence[str]) -> list[str]:
        """Those of `differences` that lie in the ranges of the `players`, who are given by name."""
        rounding, found = 8 * max(torch.finfo(game.dtype).eps for game in (self, old)), []
        for who, *ranges in zip(players, self.payoff.ranges, old.payoff.ranges, strict=True):
            first, second = (weights.detach().cpu().double() for weights in ranges)
            if first.shape != second.shape or not torch.allclose(first, second, rounding, atol=0):
                found.append(f"the range of {who} differs")
        return found

    def saved_spans(self, player: int) -> list[slice]:
        """The player's sequences in the order of a saved file, as slices of the treeplex's."""
        tree = self.arrangement
        return [slice(0, 1)] + [
            slice(start := tree.offsets[node], start + len(node.children) * tree.side(node).width)
            for node in tree.offsets
            if node.player == player
        ]

    saved_order = saved_spans
