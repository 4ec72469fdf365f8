"""The payoff of a game of cards, without its matrix.

Shapes: R rows and B boards of a street, N hands of the deck's, H of a player's, S sequences.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.devices import in_best_precision
from torchcfr._util.indexing import added, sum_into, take
from torchcfr._util.transforms import plain_tensors
from torchcfr.core.payoffs.base import Payoff, Reaches, opposing
from torchcfr.games.public.showdown import Dealer, RankedLayout

# Added to a hand's share of its range in its own utilities. It changes no result, but a hand of
# weight 0 still learns to play, as the gradient to that weight needs, and float32 cannot underflow.
FLOOR = 1e-20


class Table:
    """One player's side of some boards of a street, as tensors [..., R, B, H]."""

    def __init__(
        self, layout: RankedLayout, player: int, street: int, boards: slice, device: torch.device
    ) -> None:
        def tensor(array: np.ndarray) -> Tensor:
            return torch.as_tensor(array, dtype=torch.int64, device=device)

        cards = layout.streets[street]
        side = cards.sides[player]
        self.showdown = layout.showdown(player, street, boards, device)
        self.entries, self.parents = tensor(side.entries), tensor(cards.parents[boards])
        self.shape = (side.height, *(columns := side.columns_on(boards)).shape)
        self.offsets = layout.offsets[player][street].tolist()
        self.counts = side.row_counts.tolist()
        self._first, end = side.starts[[boards.start, boards.stop]].tolist()
        self._width, self._stride = end - self._first, side.width
        self._columns = tensor(columns.ravel())
        self._own_rows, self._folds = tensor(side.terminals), tensor(cards.folds(1 - player))
        self._showdowns = tensor(cards.showdowns(1 - player))
        amounts = np.concatenate([cards.winnings[player], cards.stakes[player]])
        self._amounts = in_best_precision(np.outer(amounts, cards.chances[boards]), device)
        rakes, gains = cards.rakes[player], cards.gains[player]
        uneven = (gains != 1).any()
        self._gains = in_best_precision(gains, device)[:, None, None] if uneven else None
        self._rakes = in_best_precision(rakes, device)[:, None, None] if rakes.any() else None

    def read(self, sequences: Tensor) -> Tensor:
        """[..., S] -> [..., actions, B, H] the rows of the actions; 0 where a hand is blocked."""
        none = sequences.new_zeros(*sequences.shape[:-1], 0, self._width)
        return self.spread(torch.cat(self.views(sequences) or [none], -2))

    def views(self, sequences: Tensor) -> list[Tensor]:
        """[..., S] -> [..., actions, columns] at each decision."""
        return [
            sequences.narrow(-1, offset, count * self._stride)
            .unflatten(-1, (count, self._stride))
            .narrow(-1, self._first, self._width)
            for offset, count in zip(self.offsets, self.counts, strict=True)
        ]

    def spread(self, columns: Tensor) -> Tensor:
        """[..., columns] -> [..., B, H] each hand's column."""
        return pad(columns, (0, 1)).index_select(-1, self._columns).unflatten(-1, self.shape[1:])

    def pool(self, values: Tensor) -> Tensor:
        """[..., B, H] -> [..., columns] the sum over the hands of each column."""
        sums = values.new_zeros(*values.shape[:-2], self._width + 1)
        return added(sums, -1, self._columns, values.flatten(-2))[..., :-1]

    def winnings(self, reach: Tensor) -> Tensor:
        """[..., ends, B, H] at each fold and then each showdown, against the opponent's table."""
        ends = [self.showdown.met(reach.index_select(-3, self._folds))]
        if len(self._showdowns):
            shown = reach.index_select(-3, self._showdowns)
            gains = None if self._gains is None else self._gains.to(reach.dtype)
            ends.append(self.showdown.beaten(shown, gains))
            if self._rakes is not None:
                ends[1] = ends[1] - self._rakes.to(reach.dtype) * self.showdown.met(shown)
        return torch.cat(ends, -3) * self._amounts.to(reach.dtype)[..., None]

    def settle(self, reach: Tensor) -> Tensor:
        """[..., R, B, H] the `winnings` of each row."""
        won = self.winnings(reach)
        return added(won.new_zeros(*won.shape[:-3], *self.shape), -3, self._own_rows, won)


@dataclass(frozen=True, eq=False)
class RankedPayoff(Payoff):
    """Each pair of hands that can meet is dealt in proportion to the product of its weights."""

    layout: RankedLayout
    ranges: tuple[Tensor, Tensor]  # [..., N] each player's weights
    # Index tensors by device, made when first used and shared with the results of `map`.
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)
    of_cards = True

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return self.layout.shape

    @property
    def zero_sum(self) -> bool:  # type: ignore[override]
        return self.layout.zero_sum

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return self.ranges

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, ranges=(function(self.ranges[0]), function(self.ranges[1])))

    def term_size(self) -> float:
        stakes = self.layout.streets[-1].stakes  # no hand is played for less than the least
        return float(stakes.min()) if stakes.size else 0.0

    def matches(self, other: Payoff, sources: object, rounding: float) -> bool:
        """The game's `differences` has compared all that it is made of."""
        return isinstance(other, RankedPayoff)

    def deal(self) -> tuple[list[Tensor], Tensor]:
        """Each hand's share [..., H] of its range, and that [..., 1] of pairs that can meet."""
        return self._dealer().deal(self.ranges, take, sum_into)

    def shares_and_scales(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """[..., H] in float64, each hand's share of its range, and the factor of its utilities.

        They are for the CPU's kernels, and in NumPy: torch would take as long as a small solve.
        """
        ranges = [own.numpy(force=True) for own in self.ranges]
        shares, meeting = self.layout.dealer.deal(ranges, _take_in_float64, _sum_into)
        return shares, [(share + FLOOR) / meeting for share in shares]

    def hands(self, player: int) -> Tensor:
        """[H] the player's, out of the deck's."""
        return cast(Tensor, self._dealer().hands[player])

    def _dealer(self) -> Dealer:
        """The layout's, in tensors."""
        if (key := ("dealer", self.device, self.dtype)) not in self.cache:
            hands, blockers, *places, matchups, count = self.layout.dealer
            tensor = partial(torch.as_tensor, device=self.device)
            with plain_tensors():
                hands, blockers, places = ([*map(tensor, own)] for own in (hands, blockers, places))
                matchups = None if matchups is None else tensor(matchups, dtype=self.dtype)
                self.cache[key] = Dealer._make([hands, blockers, *places, matchups, count])
        return self.cache[key]

    def table(self, player: int, street: int) -> Table:
        if (key := (player, street, self.device)) not in self.cache:
            boards = slice(0, len(self.layout.streets[street].boards))
            with plain_tensors():
                self.cache[key] = Table(self.layout, player, street, boards, self.device)
        return self.cache[key]

    def reaches(self, player: int, sequences: Tensor, shares: Tensor) -> Iterator[Tensor]:
        """[..., R, B, H] for each street, a sequence form times the hands' `shares` [..., H]."""
        return self.tables(player, sequences[..., :1] * shares, sequences, shares)

    def tables(
        self, player: int, root: Tensor, sequences: Tensor, shares: Tensor
    ) -> Iterator[Tensor]:
        """`reaches`, given each hand's reach [..., H] at the `root`."""
        shares, reach = shares[..., None, None, :], root[..., None, None, :]
        for street in range(len(self.layout.streets)):
            table = self.table(player, street)
            entering = reach.index_select(-3, table.entries).index_select(-2, table.parents)
            yield (reach := torch.cat([entering, table.read(sequences) * shares], -3))

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        shares, meeting = self.deal()
        tables = self.reaches(1 - player, opposing(player, reaches), shares[1 - player])
        values = [self.table(player, street).settle(reach) for street, reach in enumerate(tables)]
        first, rest = self.collect(player, values, (shares[player] + FLOOR) / meeting)
        return torch.cat([first.sum(-1, keepdim=True), rest], -1)

    def collect(self, player: int, values: list[Tensor], scale: Tensor) -> tuple[Tensor, Tensor]:
        """The streets' `values` [..., R, B, H] times each hand's `scale` [..., H], by sequence.

        Returns [..., H] what each hand earns before its first action, and [..., S - 1] after it.
        """
        values, own = list(values), scale[..., None, None, :]
        parts: dict[int, Tensor] = {}  # by first sequence
        for street in reversed(range(len(values))):
            table = self.table(player, street)
            entering, actions = values[street].split([len(table.entries), sum(table.counts)], -3)
            pieces = table.pool(actions * own).split(table.counts, -2) if table.counts else ()
            parts.update(zip(table.offsets, (piece.flatten(-2) for piece in pieces), strict=True))
            if street:  # a row that enters a street is a row of the street before
                above = values[street - 1]
                boards = entering.new_zeros(*entering.shape[:-2], *above.shape[-2:])
                boards = added(boards, -2, table.parents, entering)
                values[street - 1] = added(above, -3, table.entries, boards)
        first = (entering * own)[..., 0, 0, :]
        return first, torch.cat([first[..., :0], *(parts[offset] for offset in sorted(parts))], -1)

    def utility_into(self, player: int, reaches: Reaches, out: Tensor) -> None:
        """By the kernel of a `RootedPayoff`, which needs a layout without symmetry or matchups."""
        from torchcfr.games.public.showdown_kernels import multiply  # it loads numba

        if len(self.layout.symmetries) > 1 or self.layout.matchups is not None:
            return super().utility_into(player, reaches, out)
        if "sequence hands" not in self.cache:
            self.cache["sequence hands"] = [self.layout.sequence_hands(p)[1:] for p in (0, 1)]
        (shares, scales), count = self.shares_and_scales(), len(self.layout.deck.hands)
        own, other = np.zeros((2, *self.batch_shape, count), out.numpy().dtype)
        own[..., self.layout.hands[player]] = scales[player]
        other[..., self.layout.hands[1 - player]] = shares[1 - player]
        hands, faced = self.cache["sequence hands"], opposing(player, reaches).numpy()
        later, utility = faced[..., 1:] * other.take(hands[1 - player], -1), out.numpy()
        rooted = np.concatenate([faced[..., :1], faced[..., :1] * other, later], -1)
        earned = np.empty((*out.shape[:-1], count + out.shape[-1]), utility.dtype)
        multiply(self.layout, player, rooted, earned)
        utility[..., 0] = (earned[..., 1 : 1 + count] * own).sum(-1)
        np.multiply(earned[..., 1 + count :], own.take(hands[player], -1), out=utility[..., 1:])


def _take_in_float64(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return values.take(index, -1).astype(float, copy=False)


def _sum_into(size: int, index: np.ndarray, terms: np.ndarray) -> np.ndarray:
    sums = np.zeros((*terms.shape[:-1], size))
    np.add.at(sums.T, index, terms.T)
    return sums


@dataclass(frozen=True, eq=False)
class RootedPayoff(Payoff):
    """A `RankedPayoff` without symmetry or ranges, on a `Cut`'s rooted vectors [..., N + S]."""

    ranked: RankedPayoff  # for its tables. Its ranges say only where they are
    chance: Tensor  # [..., 1] of each pair of hands that the board allows

    @classmethod
    def of(cls, ranked: RankedPayoff, chance: Tensor) -> Self:
        return cls(ranked.map(lambda own: chance.new_ones(own.shape[-1])), chance)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(len(self.ranked.layout.deck.hands) + size for size in self.ranked.shape)

    @property
    def zero_sum(self) -> bool:  # type: ignore[override]
        return self.ranked.zero_sum

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return (self.chance,)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self.of(self.ranked, function(self.chance))

    def utility(self, player: int, reaches: Reaches) -> Tensor:
        ranked, reach, other = self.ranked, opposing(player, reaches), 1 - player
        hands, entering = len(ranked.layout.deck.hands), take(reach, 1 + ranked.hands(other))
        tables = ranked.tables(other, entering, reach[..., hands:], torch.ones_like(entering))
        values = [ranked.table(player, street).settle(rows) for street, rows in enumerate(tables)]
        first, rest = ranked.collect(player, values, self.chance)
        return torch.cat([sum_into(1 + hands, 1 + ranked.hands(player), first), rest], -1)

    def utility_into(self, player: int, reaches: Reaches, out: Tensor) -> None:
        from torchcfr.games.public.showdown_kernels import multiply  # it loads numba

        if self.ranked.layout.matchups is not None:
            return super().utility_into(player, reaches, out)
        multiply(self.ranked.layout, player, opposing(player, reaches).numpy(), out.numpy())
        out *= self.chance
