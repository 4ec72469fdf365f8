"""The public states of Liar's Dice. Each is a *mask*, with a bit for each bid that was made."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchcfr.core.histories import History
from torchcfr.core.subgames import PublicState, PublicStates
from torchcfr.games.public.states import HandsState

if TYPE_CHECKING:
    from torchcfr.games.public.dice import LiarsDice


class BidStates(PublicStates):
    game: "LiarsDice"

    def __len__(self) -> int:
        return 1 << self.game.dice.num_bids

    def _state(self, index: int) -> PublicState:
        return BidState(self.game, index)

    def _holding(self, player: int, infoset: int) -> PublicState:
        decision = infoset // len(self.game.dice.rolls)
        return self._state(int(self.game.bids[player].masks[decision]))


class BidState(HandsState):
    def __init__(self, game: "LiarsDice", mask: int) -> None:
        self.game, self.mask = game, mask

    @property
    def history(self) -> History:
        names = self.game.bids[0].names
        return tuple(names[bid] for bid in range(self.mask.bit_length()) if self.mask >> bid & 1)

    @property
    def player(self) -> int:
        return self.mask.bit_count() % 2

    @property
    def parent(self) -> "BidState | None":
        top = self.mask.bit_length() - 1
        return BidState(self.game, self.mask ^ 1 << top) if self.mask else None

    @property
    def children(self) -> list[PublicState]:
        higher = range(self.mask.bit_length(), self.game.dice.num_bids)
        return [BidState(self.game, self.mask | 1 << bid) for bid in higher]

    @property
    def rows(self) -> tuple[int, int]:
        if (parent := self.parent) is None:
            return 0, 0
        mover, bidder = (self.game.treeplexes[state.player] for state in (self, parent))
        action = self.mask.bit_length() - parent.mask.bit_length() - 1
        answered = bidder.sequences_of(parent._decision * bidder.hands)[action]
        own = int(mover.parent_rows[self._decision])
        return (answered, own) if self.player else (own, answered)

    def chance(self) -> Tensor:
        return self.game.payoff.weights.unflatten(-1, self.game.payoff.ends.hands)

    def contents(self, leaves: Sequence[PublicState]) -> tuple[list[np.ndarray], np.ndarray]:
        decisions, terminals = [], []
        for player, treeplex in enumerate(self.game.treeplexes):
            masks = self.game.bids[player].masks
            own = np.flatnonzero(self._precedes(masks))
            for leaf in leaves:
                own = own[~leaf._precedes(masks[own])]  # type: ignore[attr-defined]
            decisions.append(own)
            # After a bid, the last action is the call, which is the only way to end.
            firsts = own[masks[own] > 0] * treeplex.hands
            block = np.searchsorted(treeplex.infoset_starts, firsts, side="right") - 1
            ahead = treeplex.sequence_starts - treeplex.infoset_starts
            calls = firsts + (ahead + (treeplex.action_counts - 1) * treeplex.widths)[block]
            terminals.append(np.flatnonzero(np.isin(self.game.payoff.ends.rows[player], calls)))
        return decisions, np.concatenate(terminals)

    @property
    def _decision(self) -> int:
        return self.game.bids[self.player].find(" ".join(self.history))[0]

    def _precedes(self, masks: np.ndarray) -> np.ndarray:
        """Whether each is this state or follows it."""
        return masks & (1 << self.mask.bit_length()) - 1 == self.mask
