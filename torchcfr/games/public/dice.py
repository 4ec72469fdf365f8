"""OpenSpiel's Liar's Dice as a public game. A hand is a sorted roll, and the top face is wild."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement, product
from math import comb, factorial, prod
from typing import Any, Self

import numpy as np
import torch

from torchcfr._util.memory import require_memory
from torchcfr.core.game import Game
from torchcfr.games.limits import MAX_HISTORIES, feature_table
from torchcfr.games.presets import OPENSPIEL_PRESETS, family_of
from torchcfr.games.public.bids import BYTES, BidTree
from torchcfr.games.public.game import PublicGame
from torchcfr.games.public.matrices import MAX_SEQUENCES, check_sequences

BIDDING_RULES = ("reset-face", "reset-quantity")


@dataclass(frozen=True)
class Dice:
    """The rules, under the names of OpenSpiel's parameters."""

    numdice: int  # of each player
    dice_sides: int
    bidding_rule: str

    @classmethod
    def of(cls, spiel: Any) -> Self | None:
        """The rules of a `pyspiel.Game`; None for another game, or for a variant not modelled."""
        if spiel.get_type().short_name != "liars_dice" or spiel.num_players() != 2:
            return None
        given = {key: value for key, value in spiel.get_parameters().items() if key != "players"}
        if given.keys() != cls.__dataclass_fields__.keys():
            return None
        dice = cls(**given)
        modelled = dice.bidding_rule in BIDDING_RULES and min(dice.numdice, dice.dice_sides) > 0
        return dice if modelled else None

    @property
    def num_bids(self) -> int:
        return 2 * self.numdice * self.dice_sides

    def has_more_histories_than(self, budget: int) -> bool:
        return self.num_bids > budget.bit_length() or self.num_histories > budget

    @property
    def num_histories(self) -> int:
        """The histories of OpenSpiel's tree, in which one die is rolled at a time."""
        *rolling, rolled = (self.dice_sides**k for k in range(2 * self.numdice + 1))
        return sum(rolling) + rolled * (2 ** (self.num_bids + 1) - 1)

    @cached_property
    def rolls(self) -> np.ndarray:
        """[H, numdice] the faces of each hand, from 1."""
        faces = range(1, self.dice_sides + 1)
        return np.array(list(combinations_with_replacement(faces, self.numdice)))

    @cached_property
    def bids(self) -> list[tuple[int, int]]:
        """The quantity and the face of each bid, from the lowest."""
        bids = list(product(range(1, 2 * self.numdice + 1), range(1, self.dice_sides + 1)))
        return bids if self.bidding_rule == "reset-face" else sorted(bids, key=lambda b: b[::-1])

    def deal(self) -> np.ndarray:
        """[H, H] the probability of each pair of hands."""
        repeats = (prod(map(factorial, np.bincount(roll))) for roll in self.rolls)
        orders = np.array([factorial(self.numdice) // count for count in repeats])
        return np.outer(orders, orders) / self.dice_sides ** (2 * self.numdice)

    def holds(self, bid: int) -> np.ndarray:
        """[H, H] whether the bid is true."""
        quantity, face = self.bids[bid]
        matches = np.isin(self.rolls, (face, self.dice_sides)).sum(1)
        return matches[:, None] + matches >= quantity


@dataclass(frozen=True, eq=False, repr=False)
class LiarsDice(PublicGame):
    kind = "liars_dice"

    dice: Dice = field(kw_only=True)
    public_tree: BidTree = field(kw_only=True)

    @classmethod
    def build(cls, dice: Dice, name: str, openspiel: str) -> Self:
        remedy = "Use fewer dice or sides."
        check_sequences(2 ** min(dice.num_bids, MAX_SEQUENCES.bit_length()), name, remedy)
        count = comb(dice.dice_sides + dice.numdice - 1, dice.numdice)
        check_sequences(2**dice.num_bids * count, name, remedy)
        require_memory(BYTES << dice.num_bids, "cpu", name, remedy)
        tree = BidTree([*(f"{quantity}-{face}" for quantity, face in dice.bids), "Liar"], count)
        # The caller loses against a true bid.
        wins = np.stack([dice.holds(bid) == caller for bid, caller in tree.matrices])
        tables = (torch.from_numpy(table.ravel()) for table in (2.0 * wins - 1, dice.deal()))
        hands = ["".join(map(str, roll)) for roll in dice.rolls]
        return cls.of(name, tree, [hands] * 2, tree.labels, *tables, openspiel=openspiel, dice=dice)

    @property
    def num_histories(self) -> int:
        return self.dice.num_histories

    def features(self, player: int, infosets: slice = slice(None)) -> np.ndarray:
        """OpenSpiel's tensor: the player, each die, each bid made, and a 0 for the call."""
        dice, chosen = self.dice, range(self.treeplexes[player].num_infosets)[infosets]
        faces = dice.rolls[..., None] == np.arange(1, dice.dice_sides + 1)
        start = 2 + faces[0].size
        features = feature_table(len(chosen), start + dice.num_bids + 1)
        numbers = np.arange(chosen.start, chosen.stop, chosen.step)
        decisions, hands = np.divmod(numbers, len(dice.rolls))
        features[:, player], features[:, 2:start] = 1, faces.reshape(len(faces), -1)[hands]
        masks = self.public_tree.labels[player].masks[decisions, None].astype("<u4").view(np.uint8)
        features[:, start:-1] = np.unpackbits(masks, 1, dice.num_bids, "little")
        return features

    def openspiel_states(self, player: int, infosets: slice) -> Iterator[tuple[int, Any]]:
        dealt = [self.to_openspiel().new_initial_state() for _ in self.dice.rolls]
        for state, roll in zip(dealt, self.dice.rolls.tolist(), strict=True):
            for face in roll * 2:  # the opponent's dice are any
                state.apply_action(face - 1)
        for place, infoset in enumerate(range(self.treeplexes[player].num_infosets)[infosets]):
            decision, hand = divmod(infoset, len(dealt))
            state = dealt[hand].clone()
            for bid in self.public_tree.labels[player].bids(decision):
                state.apply_action(bid)
            yield place, state

    def to_data(self) -> dict[str, Any]:
        return super().to_data() | {"openspiel": self.openspiel, "rules": asdict(self.dice)}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        game = cls.build(Dice(**data["rules"]), data["name"], data["openspiel"])
        tables = [torch.from_numpy(data[key]) for key in ("payoffs", "weights")]
        if [t.shape[-1:] for t in tables] != [t.shape for t in game.payoff.parameters]:
            raise ValueError("the payoffs do not fit the dice")
        return game.with_payoff(game.payoff.with_parameters(tables))


def load_dice(source: Any, max_histories: int) -> LiarsDice | None:
    """The game of a preset, string or `pyspiel.Game`; None if it is another, or can be listed."""
    name = str(source)
    # The listed presets are read from the cache, which does not need OpenSpiel.
    if name in OPENSPIEL_PRESETS and max_histories >= MAX_HISTORIES:
        return None
    if family_of(source) != "liars_dice":
        return None
    from torchcfr.games.openspiel.opening import is_compiled, open_game

    dice = Dice.of(spiel := open_game(source))
    if dice is None or not is_compiled(spiel) or not dice.has_more_histories_than(max_histories):
        return None
    game = LiarsDice.build(dice, name, str(spiel))
    return game if isinstance(source, str) else replace(game, pyspiel_game=spiel)
