"""From the public decisions of a player to infosets: each decision has one for every hand.

Shapes: D public decisions, H hands. Infoset d × H + h is decision d with hand h, so the H sequences
of one public action lie side by side. They are a *row*, which its first sequence names. Row 0 is
the empty sequence, which all hands share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Self

import numpy as np

from torchcfr.core.labels import Labels
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import TooLargeError

MAX_SEQUENCES = 2**31 - 1  # of one player, so that 32 bits number them


def to_rows(public: np.ndarray, hands: int) -> np.ndarray:
    """The row of each of these sequences of the public decisions alone."""
    return np.maximum(0, (public - 1) * hands + 1).astype(np.int32)


def check_sequences(count: int, name: str, remedy: str) -> None:
    if count > MAX_SEQUENCES:
        raise TooLargeError(
            f"A player of {name} has over {MAX_SEQUENCES:,} sequences, which is the most that a "
            f"public game may have. {remedy}"
        )


@dataclass(frozen=True, eq=False)
class PublicTreeplex(Treeplex):
    hands: int = field(kw_only=True)
    parent_rows: np.ndarray = field(kw_only=True)  # [D]

    @classmethod
    def of(cls, public_blocks: np.ndarray, parent_rows: np.ndarray, hands: int) -> Self:
        parents = partial(_parents, parent_rows, hands)
        return cls(public_blocks * [1, 1, hands], parents, hands=hands, parent_rows=parent_rows)

    def parent_runs(self) -> tuple[int, np.ndarray]:
        return self.hands, self.parent_rows


@dataclass(frozen=True, eq=False)
class PublicLabels(Labels):
    """An infoset's name is its hand's and then, after a space, its public decision's."""

    hands: Sequence[str]
    public: Labels

    def name(self, infoset: int) -> str:
        decision, hand = divmod(int(infoset), len(self.hands))
        public = self.public.name(decision)
        return f"{self.hands[hand]} {public}" if public else self.hands[hand]

    def actions(self, infoset: int) -> list[str]:
        return self.public.actions(infoset // len(self.hands))

    def action_ids(self, infoset: int) -> list[int]:
        return self.public.action_ids(infoset // len(self.hands))

    def action_id_rows(self, infosets: slice) -> np.ndarray:
        decisions = np.arange(infosets.start, infosets.stop) // len(self.hands)
        first = int(decisions[0])
        return self.public.action_id_rows(slice(first, int(decisions[-1]) + 1))[decisions - first]

    def find(self, name: str) -> list[int]:
        cuts = [at for at, sign in enumerate(f"{name} ") if sign == " "]
        found = (
            decision * len(self.hands) + self._numbers[name[:at]]
            for at in cuts
            if name[:at] in self._numbers
            for decision in self.public.find(name[at + 1 :])
        )
        return [infoset for infoset in found if self.name(infoset) == name]

    def matches(self, other: Labels, count: int) -> bool:
        if not isinstance(other, PublicLabels):
            return super().matches(other, count)
        same_hands = list(self.hands) == list(other.hands)
        return same_hands and self.public.matches(other.public, count // len(self.hands))

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {hand: number for number, hand in enumerate(self.hands)}


def _parents(rows: np.ndarray, hands: int) -> np.ndarray:
    return (rows[:, None] + (rows[:, None] > 0) * np.arange(hands)).ravel()
