"""A heads-up no-limit hold'em spot as a game."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.display import card, note
from torchcfr._util.indexing import sum_into
from torchcfr._util.inputs import show
from torchcfr._util.precision import plain_methods
from torchcfr.core.display import game_facts
from torchcfr.core.game import Game
from torchcfr.core.payoffs import Reaches, opposing
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.state import Pair, pair
from torchcfr.errors import InputError
from torchcfr.games.holdem import summary, symmetry
from torchcfr.games.holdem.arrange import SMALLER, Arrangement, arrange
from torchcfr.games.holdem.beliefs import read_beliefs, with_ranges, with_weights
from torchcfr.games.holdem.betting import BettingNode, Stop, merging_ties
from torchcfr.games.holdem.cards import HANDS, PLAYERS
from torchcfr.games.holdem.deals import IDENTITY, Suits, check_saved
from torchcfr.games.holdem.features import Features
from torchcfr.games.holdem.figures import Figures
from torchcfr.games.holdem.guide import HoldemGuide
from torchcfr.games.holdem.node import Node
from torchcfr.games.holdem.payoff import HoldemPayoff
from torchcfr.games.holdem.places import HoldemLabels, Line, Place
from torchcfr.games.holdem.ranges import select
from torchcfr.games.holdem.spot import Spot
from torchcfr.games.holdem.states import HoldemState, HoldemStates

log = logging.getLogger("torchcfr")

PAYING = ("pot", "stack", "rake", "rake_cap")  # what sets the payoffs of a given tree


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class Holdem(Game):
    """Player 0 is out of position. Payoffs are that player's chips beyond half of the first pot."""

    kind, smaller, buffered = "holdem", f"compress=true, {SMALLER}", False
    listing_limit = float("inf")

    payoff: HoldemPayoff
    arrangement: Arrangement = field(kw_only=True)

    @classmethod
    def build(
        cls,
        name: str,
        spot: Spot,
        ranges: tuple[Tensor, Tensor],
        hands: tuple[np.ndarray, np.ndarray],
        symmetries: tuple[Suits, ...],
        check: bool = True,
        stop: Stop | None = None,
    ) -> Self:
        """With `check`, a tree whose solve will not fit in memory is refused."""
        tree = arrange(spot, hands, symmetries, check, stop)
        first, second = (tree.treeplex(player).to(ranges[0].device) for player in (0, 1))
        labels = HoldemLabels(tree, 0), HoldemLabels(tree, 1)
        payoff = HoldemPayoff(tree.layout, ranges)
        return cls(name, (first, second), payoff, labels, arrangement=tree)

    @property
    def spot(self) -> Spot:
        return self.arrangement.spot

    @property
    def num_histories(self) -> int:
        return self.full_size()["histories"]

    def full_size(self) -> dict[str, int]:
        """Its size with every hand dealt in both orders, as Xu et al. 2024 count in Table 2."""
        return summary.full_size(self.arrangement)

    def units(self, chips: Any) -> dict[str, Any]:
        """An amount, such as an exploitability, in "chips", "percent_of_pot" and "mbb"."""
        pot, big_blind = self.spot.pot, self.spot.big_blind
        return {"chips": chips, "percent_of_pot": 100 * chips / pot, "mbb": 1e3 * chips / big_blind}

    def format_chips(self, chips: Any) -> str:
        """An amount in each of the `units`, labelled; a line for each member of a batch."""
        lines, blind = [], f"big blind {self.spot.big_blind:g}"
        for amount in torch.as_tensor(chips, dtype=torch.float64).flatten().tolist():
            whole, percent, mbb = map(summary.figure, self.units(amount).values(), (4, 3, 5))
            lines.append(f"{whole} chips = {percent}% of the pot = {mbb} mbb ({blind})")
        return "\n".join(lines)

    def describe(self) -> str:
        """The spot, its size, its memory and the chips that its bet sizes come to."""
        return summary.describe(self.arrangement)

    def _repr_html_(self) -> str:
        return str(card(self.name, note(self.describe().partition("\n")[0]), game_facts(self)))

    def with_ranges(self, oop: Any = None, ip: Any = None) -> Self:
        """This spot with other ranges, as `holdem` takes them. One that is left out stays.

        The tree is shared, unless they have hands that it lacks, or tell apart its suits.
        """
        return with_ranges(self, oop, ip)

    def with_beliefs(self, beliefs: Any) -> Self:
        """`with_ranges` for a pair of weights [..., 1326] of any scale, as in any subgame.

        A gradient adds no hands here, and is 0 for those that the spot lacks.
        """
        return with_weights(self, read_beliefs(beliefs))

    @property
    def beliefs(self) -> Pair:
        """[..., 1326] each range, without the hands that the board blocks, scaled to sum to 1."""
        shares = self.payoff.deal()[0]
        return pair(lambda p: sum_into(len(HANDS), self.payoff.hands(p), shares[p]))

    @property
    def state(self) -> HoldemState:
        """The public state at which it begins."""
        return HoldemState(self, Place.root(self.arrangement))

    def public_states(self) -> HoldemStates:
        return HoldemStates(self)

    def hand_values(self, policy: Any, best: bool = False) -> Pair:
        """[..., 1326] what each hand expects to win beyond half of the first pot, for each player.

        With `best`, by a best response. It is 0 for a hand that the spot lacks, or that meets none.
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

    def node(self, policy: Any, line: Line = "", member: Any = None) -> Node:
        """The play of a `Solution` or a `Policy` after a line such as "check/bet 100/call/7c".

        member: an index into the batch, if there is one.
        """
        game = self
        if not (hasattr(policy, "weights") and self.has_layout_of(policy.game)):
            policy = as_policy(self, policy, widen=True)
            game = policy.game
        return Node(Figures.of(game, policy, member), Place.at(game.arrangement, line))

    def guide(self, solution: Any) -> HoldemGuide:
        return HoldemGuide(self, solution)

    @property
    def has_symmetry(self) -> bool:
        return len(self.arrangement.symmetries) > 1

    def without_symmetry(self) -> Self:
        return self._full if self.has_symmetry else self

    @cached_property
    def _full(self) -> Self:
        hands = self.payoff.layout.hands
        full = self.build(self.name, self.spot, self.payoff.ranges, hands, (IDENTITY,))
        return full.tremble(epsilon) if (epsilon := self.treeplexes[0].tremble) else full

    def representatives(self, player: int) -> np.ndarray:
        return symmetry.representatives(self.arrangement, self._full.arrangement, player)

    def multiplicities(self, player: int) -> np.ndarray:
        return symmetry.multiplicities(self.arrangement, player)

    def lock(self, strategies: Any, player: int | None = None, *, weight: Any = 1) -> Game:
        """As `Game.lock`, with a range in place of a hand: {"KK,AKs/check/bet 50": {"fold": 1}}.

        Where ranges overlap, the first wins, unless it would hide the later one wholly. Locks may
        tell suits apart, so no symmetry is kept.
        """
        if isinstance(strategies, Mapping) and not isinstance(strategies, Policy):
            by_hand: dict[str, Any] = {}
            for name, row in strategies.items():
                locks = dict(self._by_hand(str(name), row))
                by_hand = by_hand | locks if locks.keys() <= by_hand.keys() else locks | by_hand
            strategies = by_hand
        return Game.lock(self.without_symmetry(), strategies, player, weight=weight)

    def _by_hand(self, name: str, row: Any) -> list[tuple[str, Any]]:
        """One lock on a range as locks on infosets, with the actions' full names."""
        items, _, line = name.partition("/")
        chosen, place = (
            select(items, f"the lock {name!r}"),
            Place.at(self.arrangement, line),
        )
        if place.node.kind != "decision":
            raise InputError(f"No player acts {place.where}. Lock a line that ends in a decision.")
        held = place.hands(place.node.player)[0]
        if not chosen[held].any():
            raise InputError(
                f"{PLAYERS[place.node.player]} acts {place.where}, and has no hand in {items!r}. "
                "Lock hands of that player's range."
            )
        if isinstance(row, Mapping):
            given, row = row, {place.action(str(action)): share for action, share in row.items()}
            if len(row) < len(given):
                raise InputError(f"The lock {name!r} names an action twice. Name each once.")
        return [("/".join([HANDS[hand], *place.line]), row) for hand in held[chosen[held]]]

    def counterfactual_reach(self, player: int, reaches: Reaches) -> Tensor:
        (shares, meeting), tree = self.payoff.deal(), self.arrangement
        parts: dict[BettingNode, Tensor] = {}
        tables = self.payoff.reaches(1 - player, opposing(player, reaches), shares[1 - player])
        for level, (nodes, reach) in enumerate(zip(tree.nodes, tables, strict=True)):
            own = [node for node in nodes if node.kind == "decision" and node.player == player]
            if not own:
                continue
            table = self.payoff.table(player, level)
            met = table.matchups.met(reach[..., [node.rows[1 - player] for node in own], :, :])
            met = met * met.new_tensor(tree.layout.streets[level].chances)[:, None]
            met = table.pool(met * (shares[player] / meeting)[..., None, None, :])
            parts.update(zip(own, met.unbind(-2), strict=True))
        sums = torch.cat([meeting[..., :0], *(parts[n] for n in tree.decisions[player])], -1)
        counts = self.multiplicities(player)[self.treeplexes[player].first_sequences]
        return sums / sums.new_tensor(counts)

    def saved_spans(self, player: int) -> list[slice]:
        """The player's sequences in the order of a saved file, as slices of the treeplex's."""
        tree = self.arrangement
        return [slice(0, 1)] + [
            slice(start := tree.offsets[node], start + len(node.children) * tree.side(node).width)
            for street in tree.nodes
            for node in street
            if node.kind == "decision" and node.player == player
        ]

    saved_order = saved_spans

    def features(self, player: int, infosets: slice = slice(None)) -> np.ndarray:
        return self._features(player, infosets)

    @cached_property
    def _features(self) -> Features:
        return Features(self.arrangement)

    def continuing(self, old: Game) -> Self:
        """A saved tree may have kept a size that lies exactly at the threshold of `merge`."""
        if not isinstance(old, Holdem) or old.spot.merge == self.spot.merge:
            return self
        spot = replace(self.spot, merge=old.spot.merge)
        if merging_ties(spot) != self.spot or any(t.constrained for t in self.treeplexes):
            return self
        log.warning(f"The run keeps a size at the threshold of merge={spot.merge:g}, as it began.")
        inputs = self.payoff.ranges, self.payoff.layout.hands, self.arrangement.symmetries
        return self.build(self.name, spot, *inputs, check=False)  # the solver checks the memory

    def differences(self, old: Game) -> list[str]:
        if not isinstance(old, Holdem):
            return [f"it was {old.name}, which is no hold'em spot"]
        same_tree, was, now = self.has_layout_of(old), asdict(old.spot), asdict(self.spot)
        # Sizes that are written differently may come to the same chips.
        keys = [key for key in (PAYING if same_tree else was) if was[key] != now[key]]
        found = [f"{key} was {show(was[key])}, not {show(now[key])}" for key in keys]
        rounding = 8 * max(torch.finfo(game.dtype).eps for game in (self, old))
        for who, *ranges in zip(PLAYERS, self.payoff.ranges, old.payoff.ranges, strict=True):
            first, second = (weights.detach().cpu().double() for weights in ranges)
            if first.shape != second.shape or not torch.allclose(first, second, rounding, atol=0):
                found.append(f"the range of {who} differs")
        return found or ["its locks, its hands or its use of symmetry differ"] * (not same_tree)

    def to_data(self) -> dict[str, Any]:
        data, arrays = self.description()
        if self.spot.rules or self.spot.removed:
            data["version"] = 4
        elif self.spot.rake or self.spot.scale > 1 or self.spot.line or self.spot.added:
            data["version"] = 2
        else:  # version 1 has whole chips, no rake and no subgames
            del data["spot"]["rake"], data["spot"]["rake_cap"]
        return data | {"kind": self.kind, "ranges": arrays}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        return cls.from_description(data, data["ranges"])

    def description(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain data and arrays from which `from_description` rebuilds it, without its locks."""
        symmetries = [list(suits) for suits in self.arrangement.symmetries]
        data = {"name": self.name, "spot": self.spot.to_data(), "symmetries": symmetries}
        oop, ip = (weights.numpy(force=True) for weights in self.payoff.ranges)
        oop_hands, ip_hands = self.payoff.layout.hands
        return data, {"oop": oop, "ip": ip, "oop_hands": oop_hands, "ip_hands": ip_hands}

    @classmethod
    def from_description(cls, data: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        spot, hands = Spot(**data["spot"]), (arrays["oop_hands"], arrays["ip_hands"])
        symmetries = tuple(tuple(suits) for suits in data["symmetries"])
        ranges = torch.tensor(arrays["oop"]), torch.tensor(arrays["ip"])
        check_saved(spot.cards, ranges, hands, symmetries)
        # A saved solution's state is in memory by now, so it needs no room for another.
        return cls.build(str(data["name"]), spot, ranges, hands, symmetries, check=False)
