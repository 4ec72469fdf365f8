"""OpenSpiel's Liar's Dice as a public game. A hand is a sorted roll, and the top face is wild."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement, product
from math import comb, factorial, prod
from typing import Any, Self

import numpy as np
import torch

from torchcfr._util.memory import available, format_bytes
from torchcfr.core.game import Game
from torchcfr.core.memory import feature_table
from torchcfr.errors import TooLargeError
from torchcfr.games.public.bids import BYTES, BidLabels, BidTree
from torchcfr.games.public.dice_states import BidStates
from torchcfr.games.public.game import HandsGame
from torchcfr.games.public.guide import DiceGuide
from torchcfr.games.public.layout import MAX_SEQUENCES, PublicLabels, check_sequences
from torchcfr.games.public.payoff import Ends, PublicPayoff

BIDDING_RULES = ("reset-face", "reset-quantity")


@dataclass(frozen=True)
class Dice:
    """The rules, under the names of OpenSpiel's parameters."""

    numdice: int  # of each player
    dice_sides: int
    bidding_rule: str

    @classmethod
    def of(cls, spiel: Any) -> Self | None:
        """Those of a `pyspiel.Game`; None for another game, or with a parameter not modelled."""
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
        """As OpenSpiel has them, with one die rolled at a time."""
        *rolling, rolled = (self.dice_sides**k for k in range(2 * self.numdice + 1))
        return sum(rolling) + rolled * (2 ** (self.num_bids + 1) - 1)

    @cached_property
    def rolls(self) -> np.ndarray:
        """[H, numdice] the faces of each hand, from 1."""
        faces = range(1, self.dice_sides + 1)
        return np.array(list(combinations_with_replacement(faces, self.numdice)))

    @cached_property
    def bids(self) -> list[tuple[int, int]]:
        """The quantity and the face of each, from the lowest."""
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
class LiarsDice(HandsGame):
    kind = "liars_dice"

    dice: Dice = field(kw_only=True)
    bids: tuple[BidLabels, BidLabels] = field(kw_only=True)

    @classmethod
    def build(cls, dice: Dice, name: str, openspiel: str) -> Self:
        remedy = "Use fewer dice or sides."
        check_sequences(2 ** min(dice.num_bids, MAX_SEQUENCES.bit_length()), name, remedy)
        count = comb(dice.dice_sides + dice.numdice - 1, dice.numdice)
        check_sequences(2**dice.num_bids * count, name, remedy)
        if (needed := BYTES << dice.num_bids) > available():
            raise TooLargeError(f"{name} needs {format_bytes(needed)}, which is not free. {remedy}")
        tree, deal = BidTree(dice.num_bids, count), dice.deal()
        # The caller loses against a true bid.
        wins = np.stack([dice.holds(bid) == caller for bid, caller in tree.matrices])
        ends = Ends((count, count), tree.rows, tree.starts, np.outer([1, 0], range(len(wins))))
        first, second = tree.treeplexes
        payoffs, weights = (torch.from_numpy(array.ravel()) for array in (2.0 * wins - 1, deal))
        payoff = PublicPayoff(payoffs, weights, ends, (first.num_sequences, second.num_sequences))
        names = [*(f"{quantity}-{face}" for quantity, face in dice.bids), "Liar"]
        hands = ["".join(map(str, roll)) for roll in dice.rolls]
        bids = BidLabels(names, tree.masks[0], 0), BidLabels(names, tree.masks[1], 1)
        labels = PublicLabels(hands, bids[0]), PublicLabels(hands, bids[1])
        return cls(name, (first, second), payoff, labels, openspiel=openspiel, dice=dice, bids=bids)

    @property
    def num_histories(self) -> int:
        return self.dice.num_histories

    def public_states(self) -> BidStates:
        return BidStates(self)

    def guide(self, solution: Any) -> DiceGuide:
        return DiceGuide(self, solution)

    def features(self, player: int, infosets: slice = slice(None)) -> np.ndarray:
        """OpenSpiel's tensor: the player, each die, each bid made, and a 0 for the call."""
        dice, chosen = self.dice, range(self.treeplexes[player].num_infosets)[infosets]
        faces = dice.rolls[..., None] == np.arange(1, dice.dice_sides + 1)
        start = 2 + faces[0].size
        features = feature_table(len(chosen), start + dice.num_bids + 1)
        numbers = np.arange(chosen.start, chosen.stop, chosen.step)
        decisions, hands = np.divmod(numbers, len(dice.rolls))
        features[:, player], features[:, 2:start] = 1, faces.reshape(len(faces), -1)[hands]
        masks = self.bids[player].masks[decisions, None].astype("<u4").view(np.uint8)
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
            for bid in self.bids[player].bids(decision):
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
