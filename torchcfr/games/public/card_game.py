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
from torchcfr.core.stored import Order
from torchcfr.core.subgames import Cut, PublicState, check_beliefs
from torchcfr.core.subgames.cut import constrained_as_whole
from torchcfr.errors import InputError
from torchcfr.games.public.betting import BettingTree, PublicNode
from torchcfr.games.public.places import CardLabels, CardPlace, Line
from torchcfr.games.public.ranked import RankedPayoff, RootedPayoff
from torchcfr.games.public.states import NodeState, NodeStates

Hands = tuple[np.ndarray, np.ndarray]  # [H] each player's, ascending
Stop = Callable[[Any], bool]  # whether a decision becomes a leaf, under a depth limit


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class CardGame(Game):
    """A game on a `BettingTree`. A subclass has its rules, by which it is `rebuilt`."""

    listing_limit, lists_locks = float("inf"), True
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
        same = all(map(np.array_equal, (first, second), self.payoff.layout.hands))
        free = not any(treeplex.constrained for treeplex in self.treeplexes)
        if same and free and place.node.parent is None and stop is None:
            return self.without_symmetry()  # whose tables are made already
        name = self.name.removesuffix(f" {self.place().where}")
        name += f" {place.where}" * bool(place.line)
        part = self.rebuilt(name, place.line, (first, second), stop)
        if free:
            return part
        treeplexes = (
            constrained_as_whole(
                own, self.treeplexes[p], place.tree.representatives(part.arrangement, p)
            )
            for p, own in enumerate(part.treeplexes)
        )
        return replace(part, treeplexes=tuple(treeplexes))

    @property
    def state(self) -> NodeState:
        """The public state at which it begins."""
        return NodeState(self.public_states(), self.place())

    def public_states(self) -> "CardStates":
        return CardStates(self)

    def hand_values(self, policy: Any, best: bool = False) -> Pair:
        """[..., N] what each hand expects to win under a policy, for each player.

        With `best`, by a best response. It is 0 for a hand that the game lacks, or that meets none.
        """
        state = self.state
        if self.has_symmetry:  # tensors may be in this game's order, which is not the state's
            policy = as_policy(self, policy, widen=True)
        policy = as_policy(state.game, policy)
        beliefs = state.beliefs_under(policy)
        earned = state.cut().values(policy.strategies, beliefs, best)

        def values(player: int) -> Tensor:
            met = state.meet(player, beliefs[1 - player])
            return earned[player] * (met > 0) / (met + (met == 0))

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

    def saved_order(self, player: int) -> Order:
        """Decision by decision, street by street."""
        tree = self.arrangement
        return [slice(0, 1)] + [
            slice(start := tree.offsets[node], start + len(node.children) * tree.side(node).width)
            for node in tree.offsets
            if node.player == player
        ]


@plain_methods
class CardStates(NodeStates):
    """Street by street, then board by board, then through the betting depth first.

    Those that no decision follows are left out. Each player's hands are all N of the deck's, and a
    belief is a range. Chance follows from the deck. A subgame is built anew, since the whole game
    stores only one of the boards that differ by their suits.
    """

    game: CardGame

    def __init__(self, game: CardGame) -> None:
        """Unlike the base class, it takes a general-sum game, which has subgames too."""
        self.game, self._root = game, game.place()

    @property
    def hands(self) -> tuple[Sequence[str], Sequence[str]]:
        return self._root.deck.hand_names, self._root.deck.hand_names

    def paths(self, place: CardPlace, game: CardGame) -> list[np.ndarray]:
        return [*map(np.stack, map(game.place(place.line).sequences, (0, 1)))]

    def priors(self, place: CardPlace) -> Pair:
        return tuple(map(torch.mul, self._ranges(), self._possible(place)))

    def meet(self, place: CardPlace, player: int, opposing: Tensor) -> Tensor:
        possible, tree = self._possible(place), place.tree
        met = tree.layout.met(tree.level(place.node), opposing * possible[1 - player])
        return met * possible[player] * self._pair_chance(place)

    def part(self, place: CardPlace) -> CardGame:
        return self.game.after(place)

    def cut(self, state: NodeState, leaves: Sequence[Any]) -> Cut:
        if leaves:
            raise InputError(
                "A game of cards is cut alike on all boards. Use torchcfr.cut on a subgame."
            )
        part, whole = state.part, self.game.without_symmetry().arrangement
        sources = [whole.representatives(part.arrangement, p) for p in (0, 1)]
        hands = [part.payoff.layout.sequence_hands(player) for player in (0, 1)]
        payoff = RootedPayoff.of(part.payoff, self._pair_chance(state.place))
        return Cut(state, part.treeplexes, part.labels, sources, hands, payoff)

    def __len__(self) -> int:
        return sum(self._counts)

    def find(self, at: Any) -> NodeState:
        """The one after a line, or that of an infoset: a hand and then a line."""
        place = self.game.place(self._line(at))
        if place.node.is_over:
            raise InputError(f"No decision is left {place.where}. Give a shorter line.")
        return NodeState(self, place)

    def on_all_boards(self, node: PublicNode) -> list[PublicState]:
        level = self._root.tree.level(node)
        first, nodes = sum(self._counts[:level]), self._nodes[level]
        return self[first + nodes.index(node) : first + self._counts[level] : len(nodes)]

    def _line(self, at: Any) -> list[str]:
        if isinstance(at, PublicState):
            return list(at.history)
        if isinstance(at, tuple) and len(at) == 2 and isinstance(at[0], int):
            at = at[1]  # a player and an infoset
        at = self.game.labels[0].as_line(at) if isinstance(at, str) else at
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

    def _state(self, index: int) -> NodeState:
        level = int(np.searchsorted(np.cumsum(self._counts), index, side="right"))
        board, number = divmod(index - sum(self._counts[:level]), len(self._nodes[level]))
        place, boards = self._root, self._counts[level] // len(self._nodes[level])
        for node in self._nodes[level][number].path():
            if not (step := node.action):
                deals = place.next_cards
                deal, board = divmod(board, boards := boards // len(deals))
                step = deals[deal]
            place = place.follow([step])
        return NodeState(self, place)

    @cached_property
    def _nodes(self) -> list[list[PublicNode]]:
        return [[n for n in nodes if not n.is_over] for nodes in self.game.arrangement.nodes]

    @cached_property
    def _counts(self) -> list[int]:
        streets = zip(self._nodes, self.game.payoff.layout.streets, strict=True)
        return [len(own) * int(street.copies.sum()) for own, street in streets]

    def _possible(self, place: CardPlace) -> Pair:
        """[N] the hands that each player can have there."""
        allowed, stored = place.deck.unblocked(place.cards), place.tree.layout.stored
        return pair(lambda p: torch.as_tensor(stored[p] & allowed, device=self.game.device))

    def _ranges(self) -> Pair:
        """[..., N] the game's own, with a largest weight of 1."""
        payoff = self.game.payoff
        masks = (torch.as_tensor(own, device=payoff.device) for own in payoff.layout.stored)
        ranges = [weights * mask for weights, mask in zip(payoff.ranges, masks, strict=True)]
        return tuple(weights / weights.detach().amax(-1, keepdim=True) for weights in ranges)

    def _pair_chance(self, place: CardPlace) -> Tensor:
        """[..., 1] how likely two hands of weight 1 in `_ranges` are, with the cards so far."""
        first, second = self._ranges()
        pairs = (first * place.tree.layout.met(0, second)).sum(-1, keepdim=True)
        return 1 / (place.equal_deals * pairs)
