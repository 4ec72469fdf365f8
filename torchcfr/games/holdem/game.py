"""A heads-up hold'em spot as a game."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.devices import convert
from torchcfr._util.display import card, note
from torchcfr._util.guards import are_plain
from torchcfr._util.indexing import sum_into
from torchcfr._util.inputs import show
from torchcfr._util.mapped import unverified
from torchcfr._util.precision import plain_methods
from torchcfr._util.transforms import anywhere, plain_numbers, plain_tensors, varies
from torchcfr.core.constraints import (
    OVERALL,
    InfosetGroup,
    combined,
    is_overall,
    refuse_frequencies,
)
from torchcfr.core.display import game_facts
from torchcfr.core.game import Game
from torchcfr.core.payoffs.base import LEAST_COMPILED
from torchcfr.core.policy import Policy, as_policy
from torchcfr.core.state import Pair, pair
from torchcfr.errors import InputError
from torchcfr.games.holdem.betting import Stop, merging_ties
from torchcfr.games.holdem.cards import HANDS, IDENTITY, PLAYERS, is_deal, recolour, unblocked
from torchcfr.games.holdem.equities import CLASS
from torchcfr.games.holdem.evaluation import Evaluation
from torchcfr.games.holdem.guide import HoldemGuide
from torchcfr.games.holdem.node import Node
from torchcfr.games.holdem.places import Place
from torchcfr.games.holdem.ranges import (
    check_deal,
    check_saved,
    in_any,
    numbers,
    read_beliefs,
    read_range,
    select,
)
from torchcfr.games.holdem.spot import TOURNAMENT, Spot
from torchcfr.games.holdem.tree import SMALLER, SpotTree, describe, features, figure, full_size
from torchcfr.games.public.card_game import CardGame, CardStates, Hands
from torchcfr.games.public.deck import Suits
from torchcfr.games.public.places import Line

log = logging.getLogger("torchcfr")

# What sets the payoffs of a given tree.
PAYING = ("pot", "stack", "rake", "rake_cap", "blinds", "ante", "flops", *TOURNAMENT)


@plain_methods
class HoldemStates(CardStates):
    game: "Holdem"

    def extended(self, at: Any, policy: Any) -> Policy | None:
        """If the line `at` ends in a size that the tree lacks: the blueprint, in a game with it.

        That game starts where the last card was dealt, since the size is new on that board alone.
        """
        *before, last = self._line(at) or [""]
        if last == "%":
            raise InputError(f"The line {at!r} ends in a share of the pot. Give the size in chips.")
        tree = self.game.arrangement
        if len(before) < len(tree.spot.line):
            return None
        place = Place.at(tree, before)
        if (action := place.new_size(last)) is None:
            return None
        policy = as_policy(self.game, policy, widen=True)
        dealt = [number for number, step in enumerate(place.line, 1) if is_deal(step)]
        start = self.find(place.line[: max([len(tree.spot.line), *dealt])])
        part = cast(Holdem, start.subgame(start.beliefs(policy)))
        return part.with_size(policy, place.line, action)


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class Holdem(CardGame):
    """Player 0 is out of position. Payoffs are that player's chips beyond half of the dead pot."""

    kind, smaller = "holdem", f"compress=true, {SMALLER}"
    place_type, guide_class = Place, HoldemGuide

    arrangement: SpotTree = field(kw_only=True)

    @classmethod
    def build(
        cls,
        name: str,
        spot: Spot,
        ranges: tuple[Tensor, Tensor],
        hands: Hands,
        symmetries: tuple[Suits, ...],
        check: bool = True,
        stop: Stop | None = None,
    ) -> Self:
        """With `check`, a tree whose solve will not fit in memory is refused."""
        tree = SpotTree.of(spot, hands, symmetries, check, stop)
        _check_flops_left(tree, ranges)
        return cls.of(name, tree, ranges)

    @property
    def spot(self) -> Spot:
        return self.arrangement.spot

    @property
    def num_histories(self) -> int:
        return self.full_size()["histories"]

    def full_size(self) -> dict[str, int]:
        """Its size with every hand dealt in both orders, as Xu et al. 2024 count in Table 2."""
        return full_size(self.arrangement)

    def units(self, chips: Any) -> dict[str, Any]:
        """An amount, such as an exploitability, in "chips", "percent_of_pot" and "mbb".

        With payouts, it is in "equity", "percent_of_pot" and "percent_of_prizes".
        """
        pot, big_blind = self.spot.pot_worth, self.spot.big_blind
        if prizes := sum(self.spot.payouts):
            shares = {
                "percent_of_pot": 100 * chips / pot,
                "percent_of_prizes": 100 * chips / prizes,
            }
            return {"equity": chips} | shares
        return {"chips": chips, "percent_of_pot": 100 * chips / pot, "mbb": 1e3 * chips / big_blind}

    def format_chips(self, chips: Any) -> str:
        """An amount in each of the `units`, labelled; a line for each member of a batch."""
        lines, blind = [], f"big blind {self.spot.big_blind:g}"
        for amount in torch.as_tensor(chips, dtype=torch.float64).flatten().tolist():
            whole, percent, last = map(figure, self.units(amount).values(), (4, 3, 5))
            unit = "% of the prizes" if self.spot.payouts else f" mbb ({blind})"
            lines.append(f"{whole} {self.spot.unit} = {percent}% of the pot = {last}{unit}")
        return "\n".join(lines)

    def describe(self) -> str:
        """The spot, its size, its memory and the chips that its bet sizes come to."""
        return describe(self.arrangement)

    def _repr_html_(self) -> str:
        return str(card(self.name, note(self.describe().partition("\n")[0]), game_facts(self)))

    def with_ranges(self, oop: Any = None, ip: Any = None) -> Self:
        """This spot with other ranges, as `holdem` takes them. One that is left out stays.

        The tree is shared, unless they have hands that it lacks, or tell apart its suits.
        """
        ranges, wanted = list(self.payoff.ranges), list(self.payoff.layout.stored)
        for player, (who, source) in enumerate(zip(PLAYERS, (oop, ip), strict=True)):
            if source is not None:
                ranges[player], wanted[player] = read_range(source, f"the range of {who}")
        return self.with_weights(ranges, wanted)

    def with_beliefs(self, beliefs: Any) -> Self:
        """`with_ranges` for a pair of weights [..., 1326] of any scale, as in any subgame.

        A gradient adds no hands here, and is 0 for those that the spot lacks.
        """
        beliefs = read_beliefs(beliefs)
        for who, belief in zip(PLAYERS, beliefs, strict=True):
            if anywhere((belief == 0).all(-1)):
                raise InputError(
                    f"The belief of {who} {self.place().where} is all zero, so that player never "
                    "plays to there. Give beliefs with some weight, or a policy that does."
                )
        return self.with_weights(beliefs)

    def with_weights(
        self, ranges: Sequence[Tensor], wanted: Sequence[np.ndarray] | None = None
    ) -> Self:
        """This spot with the `ranges` [..., 1326], and sequences for the `wanted` [1326] hands.

        Those are by default the hands of some weight.
        """
        refuse_frequencies(self.treeplexes, "Other ranges")
        first, second = (convert(weights, self.device, self.dtype) for weights in ranges)
        held = check_deal(self.spot.cards, [numbers(first), numbers(second)])
        _check_flops_left(self.arrangement, (first, second))
        wanted, game = wanted or [*map(in_any, held)], self
        allowed, stored = unblocked(self.spot.cards), self.payoff.layout.stored
        lacking = [own & allowed & ~kept for own, kept in zip(wanted, stored, strict=True)]
        if (lacking[0] | lacking[1]).any():
            game = self._widened(lacking)
        elif self.has_symmetry and not (self._is_symmetric(first) and self._is_symmetric(second)):
            game = self.without_symmetry()
        return replace(game, payoff=replace(game.payoff, ranges=(first, second)))

    def _is_symmetric(self, weights: Tensor) -> bool:
        if varies(weights):  # a gradient tells apart hands that are alike but for their suits
            return False
        plain = weights.numpy(force=True) * unblocked(self.spot.cards)
        images = (recolour(suits)[1] for suits in self.payoff.layout.symmetries)
        return all(np.array_equal(plain[..., image], plain) for image in images)

    def _widened(self, lacking: Sequence[np.ndarray]) -> Self:
        """This spot with more hands, and without symmetry. The last one made is kept."""
        if any(treeplex.locked is not None for treeplex in self.treeplexes):
            player = int(not lacking[0].any())
            raise InputError(
                f"This spot has locks, which say nothing of hands such as "
                f"{HANDS[lacking[player].argmax()]} that {PLAYERS[player]} did not have. Change "
                "the ranges first and then lock, or use with_beliefs and keep to the spot's hands."
            )
        masks = np.stack(self.payoff.layout.stored) | np.stack(lacking)
        key, cache = (masks.tobytes(), self.name, self.device), self.payoff.cache
        if cache.get("widened", [None])[0] != key:
            hands = np.flatnonzero(masks[0]), np.flatnonzero(masks[1])
            with plain_tensors():
                first, second = (plain_numbers(own).detach() for own in self.payoff.ranges)
            wider = self.build(self.name, self.spot, (first, second), hands, (IDENTITY,))
            cache["widened"] = key, wider
        wider, epsilon = cache["widened"][1], self.treeplexes[0].tremble
        return wider.tremble(epsilon) if epsilon else wider

    def public_states(self) -> HoldemStates:
        return HoldemStates(self)

    def rebuilt(
        self, name: str, line: tuple[str, ...], hands: Hands, stop: Stop | None = None
    ) -> Self:
        spot = replace(self.spot, line=line)
        return self.build(name, spot, self.payoff.ranges, hands, (IDENTITY,), stop=stop)

    def with_size(self, policy: Policy, line: tuple[str, ...], action: str) -> Policy:
        """`policy` in this part of its game, with `action` added after `line`.

        The action is never taken, and play after it is uniform.
        """
        whole: Holdem = policy.game  # type: ignore[assignment]
        betting = self.place(line).node.betting
        spot = replace(self.spot, added=(*self.spot.added, "/".join([*betting, action])))
        hands = self.payoff.layout.hands
        game = self.build(self.name, spot, self.payoff.ranges, hands, (IDENTITY,))
        treeplexes, strategies = [], []
        for player, (old, new) in enumerate(zip(self.treeplexes, game.treeplexes, strict=True)):
            kept = game.arrangement.representatives(self.arrangement, player)
            locks = None
            if old.locks is not None:
                fixed = new.owners[kept[old.unlocked()[1] == 0]]  # these never take the new action
                locks = np.where(np.isin(new.owners, fixed), 0.0, -1.0)
                locks[kept] = old.locks
            treeplexes.append(replace(new, locked=locks, tremble=old.tremble))
            played = policy.strategies[player]
            played = played[..., whole.arrangement.representatives(self.arrangement, player)]
            weights = played.new_zeros(*played.shape[:-1], new.num_sequences)
            weights = weights.index_copy(-1, torch.as_tensor(kept, device=played.device), played)
            strategies.append(treeplexes[-1].normalize(weights))
        return Policy(replace(game, treeplexes=tuple(treeplexes)), tuple(strategies))

    def node(self, policy: Any, line: Line = "", member: Any = None) -> Node:
        """The play of a `Solution` or a `Policy` after a line such as "check/bet 100/call/7c".

        member: an index into the batch, if there is one.
        """
        game = self
        if unverified(policy, "weights") is None or not self.has_layout_of(policy.game):
            policy = as_policy(self, policy, widen=True)
            game = policy.game
        return Node(Evaluation.of(game, policy, member), Place.at(game.arrangement, line))

    def hand_values(self, policy: Any, best: bool = False) -> Pair:
        # The torch code takes the spot as a subgame, which cannot have a locked frequency.
        locked = any(treeplex.frequencies for treeplex in self.treeplexes)
        if not best and (locked or sum(self.payoff.shape) >= LEAST_COMPILED):
            policy = as_policy(self, policy, widen=True)
            given = *policy.strategies, *self.payoff.ranges
            if are_plain(given) and all(own.ndim == 1 for own in given):  # as at a node
                found = Evaluation(policy.game, policy.strategies).hand_values
                return pair(
                    lambda p: sum_into(len(HANDS), self.payoff.hands(p), found(p).to(self.dtype))
                )
        return super().hand_values(policy, best)

    def lock(self, strategies: Any, player: int | None = None, *, weight: Any = 1) -> Game:
        """As `Game.lock`, with a range in place of a hand: {"KK,AKs/check/bet 50": {"fold": 1}}.

        {"any/bet 50": {"overall": {"fold": 0.6}}} fixes the share of a range's combinations.
        A * in place of a card stands for every card. Where locks overlap, the first wins, unless it
        would hide the later one wholly; where each leaves actions free, both hold. Locks may tell
        suits apart, so no symmetry is kept.
        """
        game = self.without_symmetry()
        if isinstance(strategies, Mapping) and not isinstance(strategies, Policy):
            by_hand: dict[Any, Any] = {}
            for name, row in strategies.items():
                locks, actions = game._by_hand(str(name), row)
                hidden = locks.keys() <= by_hand.keys()
                for key, own in locks.items():
                    if key in by_hand:
                        weaker, stronger = (by_hand[key], own) if hidden else (own, by_hand[key])
                        by_hand[key] = combined(weaker, stronger, actions)
                by_hand = locks | by_hand
            strategies = by_hand
        return Game.lock(game, strategies, player, weight=weight)

    def _by_hand(self, name: str, row: Any) -> tuple[dict[Any, Any], int]:
        """One lock on a range as locks on infosets or groups, and the number of actions."""
        items, _, line = name.partition("/")
        chosen, places = select(items, f"the lock {name!r}"), Place.all_at(self.arrangement, line)
        if (place := places[0]).node.kind != "decision":
            raise InputError(f"No player acts {place.where}. Lock a line that ends in a decision.")
        if np.isin(CLASS, CLASS[chosen]).sum() == chosen.sum():  # it names no suits
            places = Place.on_like_flops(places)
        held = [(own.line, own.hands(place.node.player)[0]) for own in places]
        names = [
            "/".join([HANDS[h], *steps]) for steps, hands in held for h in hands[chosen[hands]]
        ]
        if not names:
            raise InputError(
                f"{PLAYERS[place.node.player]} acts {place.where}, and has no hand in {items!r}. "
                "Lock hands of that player's range."
            )
        row = row[OVERALL] if (overall := is_overall(row)) else row
        if isinstance(row, Mapping):
            if any(str(action).strip().lower() == OVERALL for action in row):
                raise InputError(
                    f"The lock {name!r} is no frequency. Write {{'overall': {{'fold': 0.6}}}}, "
                    "with nothing beside 'overall'."
                )
            given, row = row, {place.action(str(action)): share for action, share in row.items()}
            if len(row) < len(given):
                raise InputError(f"The lock {name!r} names an action twice. Name each once.")
        if not overall:
            return dict.fromkeys(names, row), len(place.node.actions)
        groups = (self._group(items, own, chosen) for own in places)
        return {group: {OVERALL: row} for group in groups if len(group.infosets)}, 0

    def _group(self, items: str, place: Place, chosen: np.ndarray) -> InfosetGroup:
        """The `chosen` [1326] hands at a decision, each as likely as it is dealt with the board."""
        (hands, columns), player, tree = place.columns(), place.node.player, self.arrangement
        sequences = tree.offsets[place.node] + columns[chosen[hands]]
        chance = float(tree.layout.streets[tree.level(place.node)].chances[place.board])
        weights = self.payoff.ranges[player].double()
        weights = weights[..., hands[chosen[hands]]] / weights[..., hands].sum(-1, keepdim=True)
        infosets = self.treeplexes[player].infosets_of(sequences)
        where = repr("/".join([items, *place.line]))
        return InfosetGroup(where, player, infosets, chance * weights)

    def features(self, player: int, infosets: slice = slice(None)) -> np.ndarray:
        return features(self.arrangement, player, infosets)

    def continuing(self, old: Game) -> Self:
        """A saved tree may have kept a size that lies exactly at the threshold of `merge`."""
        if not isinstance(old, Holdem) or old.spot.merge == self.spot.merge:
            return self
        spot = replace(self.spot, merge=old.spot.merge)
        if merging_ties(spot) != self.spot or any(t.constrained for t in self.treeplexes):
            return self
        log.warning(f"The run keeps a size at the threshold of merge={spot.merge:g}, as it began.")
        inputs = self.payoff.ranges, self.payoff.layout.hands, self.payoff.layout.symmetries
        return self.build(self.name, spot, *inputs, check=False)  # the solver checks the memory

    def differences(self, old: Game) -> list[str]:
        if not isinstance(old, Holdem):
            return [f"it was {old.name}, which is no hold'em spot"]
        same_tree, was, now = self.has_layout_of(old), asdict(old.spot), asdict(self.spot)
        # Sizes that are written differently may come to the same chips.
        keys = [key for key in (PAYING if same_tree else was) if was[key] != now[key]]
        found = [f"{key} was {show(was[key])}, not {show(now[key])}" for key in keys]
        found += self.range_differences(old, PLAYERS)
        return found or ["its locks, its hands or its use of symmetry differ"] * (not same_tree)

    def to_data(self) -> dict[str, Any]:
        spot, layout = self.spot, self.payoff.layout
        oop, ip = (weights.numpy(force=True) for weights in self.payoff.ranges)
        data: dict[str, Any] = {"kind": self.kind, "name": self.name, "spot": spot.to_data()}
        data["symmetries"] = [list(suits) for suits in layout.symmetries]
        # It takes the earliest version that can hold it.
        sizes = f"{spot.bets}{spot.raises}{spot.donks}"
        later = re.search("(?i)limit|preflop|open|[345]bet", sizes)
        if later or spot.rules or spot.removed or spot.blinds or spot.payouts:
            data["version"] = 4
        elif spot.rake or spot.scale > 1 or spot.line or spot.added:
            data["version"] = 2
        else:  # version 1 has whole chips, no rake and no subgames
            del data["spot"]["rake"], data["spot"]["rake_cap"]
        hands = {"oop_hands": layout.hands[0], "ip_hands": layout.hands[1]}
        return data | {"ranges": {"oop": oop, "ip": ip} | hands}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        spot, arrays = Spot(**data["spot"]), data["ranges"]
        symmetries = tuple(tuple(suits) for suits in data["symmetries"])
        ranges = torch.tensor(arrays["oop"]), torch.tensor(arrays["ip"])
        hands = arrays["oop_hands"], arrays["ip_hands"]
        check_saved(spot.cards, ranges, hands, symmetries)
        # A saved solution's state is in memory by now, so it needs no room for another.
        return cls.build(str(data["name"]), spot, ranges, hands, symmetries, check=False)


def _check_flops_left(tree: SpotTree, ranges: Sequence[Tensor]) -> None:
    if tree.spot.flops and tree.layout.matchups is not None:
        first, second = (numbers(weights) > 0 for weights in ranges)
        if not (first @ tree.layout.matchups[0] * second).any(-1).all():
            raise InputError("The ranges block every flop. Widen them, or give more flops.")
