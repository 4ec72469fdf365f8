"""Games of cards, and their public states: the nodes of the betting on each board.

At a public state, each player's hands are all N of the deck's. A belief is a range: it includes the
weight that the game gave the hand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import sum_into, take
from torchcfr._util.precision import plain_methods
from torchcfr.core.game import Game
from torchcfr.core.histories import History
from torchcfr.core.payoffs import Reaches, opposing
from torchcfr.core.policy import as_policy
from torchcfr.core.state import Pair, pair
from torchcfr.core.subgames import Cut, PublicState, PublicStates
from torchcfr.core.subgames.cut import inheriting
from torchcfr.core.tree import CHANCE
from torchcfr.errors import InputError
from torchcfr.games.public.betting import BettingTree, PublicNode
from torchcfr.games.public.places import CardLabels, CardPlace, Line
from torchcfr.games.public.ranked import RankedPayoff, RootedPayoff

Hands = tuple[np.ndarray, np.ndarray]  # [H] each player's, ascending


@plain_methods
class CardState(PublicState):
    """A place at which a player acts or cards are dealt, with its `line` and `board`."""

    def __init__(self, game: "CardGame", place: CardPlace) -> None:
        self._stored, self._place = game, place
        self.line, self.board = "/".join(place.line), place.board_name

    @property
    def hands(self) -> tuple[Sequence[str], Sequence[str]]:
        return self._place.deck.hand_names, self._place.deck.hand_names

    @property
    def game(self) -> "CardGame":  # type: ignore[override]
        """Play in one subgame tells the suits apart."""
        return self._stored.without_symmetry()

    @property
    def history(self) -> History:
        return self._place.line

    @property
    def where(self) -> str:
        return self._place.where

    @property
    def player(self) -> int:
        return self._place.node.player if self._place.node.kind == "decision" else CHANCE

    @property
    def parent(self) -> Self | None:
        if self._place.node.parent is None:
            return None
        return type(self)(self._stored, self._place.at(self._place.tree, self.history[:-1]))

    @property
    def children(self) -> list[Self]:
        places = map(self._place.follow, self._place.node.actions or self._place.next_cards)
        return [type(self)(self._stored, place) for place in places if not place.node.is_over]

    @cached_property
    def sequences(self) -> tuple[np.ndarray, np.ndarray]:
        place = self.game.place(self.history)
        return place.sequences(0)[-1], place.sequences(1)[-1]

    def beliefs(self, policy: Any) -> Pair:
        """[..., N] each range, scaled to a largest weight of 1, times its player's reach."""
        policy = as_policy(self._stored, policy, widen=True)
        place = cast(CardGame, policy.game).place(self.history)

        def belief(player: int) -> Tensor:
            strategy, weights = policy.strategies[player], self._ranges[player]
            for sequences in place.sequences(player)[1:]:
                index = torch.as_tensor(sequences, device=weights.device)
                weights = weights * take(strategy, index)
            batch = torch.broadcast_shapes(weights.shape[:-1], strategy.shape[:-1])
            return (weights * self._held[player]).expand(*batch, -1)

        return pair(belief)

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        tree = self._place.tree
        met = tree.layout.met(tree.level(self._place.node), opposing * self._held[1 - player])
        return met * self._held[player] * self._chance

    def cut(self, leaves: Sequence[PublicState] = ()) -> Cut:
        if leaves:
            raise InputError(
                "A game of cards is cut alike on all boards. Use torchcfr.cut on a subgame."
            )
        part, whole = self._part, self.game.arrangement
        sources = [whole.representatives(part.arrangement, p) for p in (0, 1)]
        hands = [part.payoff.layout.sequence_hands(player) for player in (0, 1)]
        payoff = RootedPayoff.of(part.payoff, self._chance)
        return Cut(self, part.treeplexes, part.labels, sources, hands, payoff)

    @cached_property
    def _part(self) -> "CardGame":
        return self._stored.after(self._place)

    @cached_property
    def _held(self) -> Pair:
        """[N] the hands that each player can have here."""
        place = self._place
        allowed, stored = place.deck.unblocked(place.cards), place.tree.layout.stored
        return pair(lambda p: torch.as_tensor(stored[p] & allowed, device=self._stored.device))

    @property
    def _ranges(self) -> Pair:
        """[..., N] the game's own, with a largest weight of 1."""
        payoff = self._stored.payoff
        masks = (torch.as_tensor(own, device=payoff.device) for own in payoff.layout.stored)
        ranges = [weights * mask for weights, mask in zip(payoff.ranges, masks, strict=True)]
        return tuple(weights / weights.detach().amax(-1, keepdim=True) for weights in ranges)

    @property
    def _chance(self) -> Tensor:
        """[..., 1] how likely two hands of weight 1 in `_ranges` are, with the cards so far."""
        first, second = self._ranges
        pairs = (first * self._place.tree.layout.met(0, second)).sum(-1, keepdim=True)
        return 1 / (self._place.deals * pairs)


@plain_methods
class CardStates(PublicStates):
    """Street by street, then board by board, then through the betting depth first.

    Those that no decision follows are left out.
    """

    game: "CardGame"

    def __init__(self, game: "CardGame") -> None:
        """A general-sum game has subgames too."""
        self.game, self._root, layout = game, game.place(), game.payoff.layout
        self._nodes = [[n for n in nodes if not n.is_over] for nodes in game.arrangement.nodes]
        self._counts = [
            len(own) * layout.num_deals(k, hands=0) for k, own in enumerate(self._nodes)
        ]

    def __len__(self) -> int:
        return sum(self._counts)

    def find(self, at: Any) -> CardState:
        """The one after a line, or that of an infoset: a hand and then a line."""
        place = self.game.place(self._line(at))
        if place.node.is_over:
            raise InputError(f"No decision is left {place.where}. Give a shorter line.")
        return self.game.state_type(self.game, place)

    def on_all_boards(self, node: PublicNode) -> list[PublicState]:
        level = self._root.tree.level(node)
        first, nodes = sum(self._counts[:level]), self._nodes[level]
        return self[first + nodes.index(node) : first + self._counts[level] : len(nodes)]

    def _line(self, at: Any) -> list[str]:
        if isinstance(at, PublicState):
            return list(at.history)
        if isinstance(at, tuple) and len(at) == 2 and isinstance(at[0], int):
            at = at[1]  # a player and an infoset
        if (steps := self._root.steps(at)) and self._is_hand(steps[0]):
            place = self.game.place(steps[1:])
            if not any(labels.find("/".join(steps)) for labels in self.game.labels):
                raise InputError(
                    f"No player acts with {steps[0]} {place.where}. Give the line alone, or a hand "
                    "of the acting player's that the board allows."
                )
            return steps[1:]
        return steps

    def _is_hand(self, text: str) -> bool:
        try:
            return len(self._root.read_cards(text)) == self._root.deck.hand_size
        except InputError:
            return False

    def _state(self, index: int) -> CardState:
        level = int(np.searchsorted(np.cumsum(self._counts), index, side="right"))
        board, number = divmod(index - sum(self._counts[:level]), len(self._nodes[level]))
        place, boards = self._root, self._counts[level] // len(self._nodes[level])
        for node in self._nodes[level][number].path():
            if not (step := node.action):
                deals = place.next_cards
                deal, board = divmod(board, boards := boards // len(deals))
                step = deals[deal]
            place = place.follow([step])
        return self.game.state_type(self.game, place)


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class CardGame(Game):
    """A game on a `BettingTree`. A subclass has its rules, by which it is `rebuilt`."""

    listing_limit = float("inf")
    place_type: ClassVar[type[CardPlace]] = CardPlace
    state_type: ClassVar[type[CardState]] = CardState
    labels_type: ClassVar[type[CardLabels]] = CardLabels

    payoff: RankedPayoff
    arrangement: BettingTree[Any] = field(kw_only=True)

    @classmethod
    def of(cls, name: str, tree: BettingTree[Any], ranges: tuple[Tensor, Tensor]) -> Self:
        """`ranges` [..., N] have each player's weight of each hand."""
        first, second = (tree.layout.treeplex(player).to(ranges[0].device) for player in (0, 1))
        root, payoff = cls.place_type.root(tree), RankedPayoff(tree.layout, ranges)
        labels = cls.labels_type(root, 0), cls.labels_type(root, 1)
        return cls(name, (first, second), payoff, labels, arrangement=tree)

    def rebuilt(self, name: str, line: tuple[str, ...], hands: Hands) -> Self:
        """The game after `line`, with these ranges but other `hands`, and no symmetry or locks."""
        raise NotImplementedError

    def place(self, line: Line = "") -> CardPlace:
        return self.place_type.at(self.arrangement, line)

    def after(self, place: CardPlace, **options: Any) -> Self:
        """The part from `place` on, with these ranges, locks and tremble. It is `rebuilt`."""
        allowed = place.deck.unblocked(place.cards)
        first, second = (np.flatnonzero(own & allowed) for own in self.payoff.layout.stored)
        name = self.name.removesuffix(f" {self.place().where}")
        name += f" {place.where}" * bool(place.line)
        part = self.rebuilt(name, place.line, (first, second), **options)
        if not any(treeplex.constrained for treeplex in self.treeplexes):
            return part
        treeplexes = (
            inheriting(own, self.treeplexes[p], place.tree.representatives(part.arrangement, p))
            for p, own in enumerate(part.treeplexes)
        )
        return replace(part, treeplexes=tuple(treeplexes))

    @property
    def state(self) -> CardState:
        """The public state at which it begins."""
        return self.state_type(self, self.place())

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
