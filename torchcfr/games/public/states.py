"""What the public states of all games with a `PublicPayoff` share: every hand is at each.

Shapes and *rows* are those of `layout.py`.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchcfr.core.subgames import Cut, PartLabels, PublicState, restrict
from torchcfr.core.subgames.cut import inheriting, places
from torchcfr.core.treeplex import Treeplex
from torchcfr.games.public.layout import PublicLabels, PublicTreeplex, to_rows
from torchcfr.games.public.payoff import Ends


class HandsState(PublicState):
    game: Any  # with `PublicTreeplex`es, `PublicLabels` and a `PublicPayoff`

    @property
    @abstractmethod
    def rows(self) -> tuple[int, int]:
        """Each player's last."""

    @abstractmethod
    def chance(self) -> Tensor: ...

    @abstractmethod
    def contents(self, leaves: Sequence[PublicState]) -> tuple[list[np.ndarray], np.ndarray]:
        """Each player's public decisions in `cut(leaves)`, and its terminals' places in `Ends`."""

    @property
    def hands(self) -> tuple[Sequence[str], Sequence[str]]:
        first, second = self.game.labels
        return first.hands, second.hands

    @property
    def sequences(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = (
            row + (row > 0) * np.arange(len(hands))
            for row, hands in zip(self.rows, self.hands, strict=True)
        )
        return first, second

    def meet(self, player: int, opposing: Tensor) -> Tensor:
        chance = self.chance()
        return (opposing[..., None, :] @ (chance if player else chance.mT))[..., 0, :]

    def cut(self, leaves: Sequence[PublicState] = ()) -> Cut:
        game, ends = self.game, self.game.payoff.ends
        decisions, terminals = self.contents(leaves)
        matrices = np.searchsorted(ends.starts, terminals, side="right") - 1
        # `Ends` wants the matrices with fewer terminals first.
        used, groups, counts = np.unique(matrices, return_inverse=True, return_counts=True)
        terminals = terminals[np.lexsort((matrices, counts[groups]))]
        order = counts.argsort(kind="stable")

        treeplexes, labels, sources, holders, rows = [], [], [], [], []
        for player, whole in enumerate(game.treeplexes):
            count, names = whole.hands, game.labels[player]
            parents = partial(_public, whole.parent_rows, count)
            public, kept, source = restrict(
                Treeplex(whole.blocks // [1, 1, count], parents), decisions[player]
            )
            last = places(source, _public(ends.rows[player, terminals], count)).clip(min=0)
            rows.append(to_rows(1 + last, count))
            sources.append(np.append(0, to_rows(source[1:], count)[:, None] + np.arange(count)))
            holders.append(np.append(0, np.tile(np.arange(count), len(source) - 1)))
            part = PublicTreeplex.of(public.blocks, to_rows(public.find_parents(), count), count)
            treeplexes.append(inheriting(part, whole, sources[-1]))
            labels.append(PublicLabels(names.hands, PartLabels(names.public, kept)))
        starts, factors = np.append(0, counts[order].cumsum()), ends.factors[:, used[order]]
        shape = ends.hands[0] + len(sources[0]), ends.hands[1] + len(sources[1])
        rooted = Ends(ends.hands, np.stack(rows), starts, factors)
        payoff = replace(game.payoff, ends=rooted, shape=shape)
        return Cut(self, treeplexes, labels, sources, holders, payoff)


def _public(rows: np.ndarray, hands: int) -> np.ndarray:
    """The inverse of `to_rows`."""
    return (rows.astype(np.int64) + hands - 1) // hands
