"""Any game as a player sees it: an infoset, an action, and the infosets that can come next."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import compress, islice
from typing import Any, cast

import numpy as np
import torch

from torchcfr._util.mapped import unverified, verify
from torchcfr._util.memory import require_memory
from torchcfr.core.game import Game
from torchcfr.core.scoring import reaches_of
from torchcfr.core.tables import reach_and_values
from torchcfr.core.tree import spans
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError, TooLargeError
from torchcfr.games.guides.base import Page, brief, locked_frequencies, no_place
from torchcfr.games.guides.hand import Ending, Hand, PlayableGuide, Turn

MOST_PAGES = 200_000  # more than a report can hold
PAGES_AT_ONCE = 1024
MOST_NAMES = 10_000  # that a search makes, where they are made on demand
MEAN_PAYOFF = "This game keeps no histories, so the payoff is the mean over what you could not see."
MOST_SEQUENCES = 150_000_000  # for which there is room to sweep in float64
SWEEP_BYTES = 32  # for each sequence, at the least: a strategy, a reach, a utility and a value


@dataclass(frozen=True, eq=False)
class PolicyArrays:
    """The probabilities, reach and values of a solution, as far as its game can give them.

    Each list has an entry for each player. `reach` and `values` may be empty, and `note` says why.
    """

    game: Game
    weights: list[np.ndarray]  # [S] a strategy, or weights that are in proportion to it
    reach: list[np.ndarray] = field(default_factory=list)  # [J] the probability of coming there
    values: list[np.ndarray] = field(default_factory=list)  # [S] NaN where the others never come
    note: str = ""

    def shares(self, player: int, infosets: np.ndarray) -> np.ndarray:
        """The strategy at the first infoset, then at the second, and so on."""
        treeplex = self.game.treeplexes[player]
        if not self.reach:  # the weights may still be in their file
            for own in map(treeplex.sequences_of, infosets.tolist()):
                verify(torch.from_numpy(self.weights[player])[own.start : own.stop : own.step])
        sequences, counts = _sequences(treeplex, infosets)

        def total(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values, counts.cumsum() - counts).repeat(counts)

        locks = np.full(len(sequences), -1.0)
        if treeplex.locked is not None:
            locks = treeplex.locked[sequences]
        weights = np.where(free := locks < 0, self.weights[player][sequences].astype(float), 0)
        weights += free & (total(weights) == 0)
        left = 1 - total(locks.clip(0))
        return np.divide(left * weights, total(weights), out=locks.astype(float), where=free)

    def facing(self, player: int) -> tuple[np.ndarray, np.ndarray]:
        """The player's counterfactual reach [J] and utility [S], where `reach` is known."""
        game = self.game
        reaches = reaches_of(game, tuple(map(torch.from_numpy, self.weights)))
        reach = cast(torch.Tensor, game.counterfactual_reach(player, reaches))
        return reach.numpy(), game.payoff.utility(player, reaches).numpy()


class InfosetGuide(PlayableGuide):
    """The place of an infoset is "player.number".

    A kind of game may override `portrait`, and `play_out` together with `has_rules`.
    """

    view = "infosets"
    has_rules = False

    def __init__(self, game: Game, solution: Any) -> None:
        self.game, self._solution = game, solution
        self.decisions = sum(treeplex.num_infosets for treeplex in game.treeplexes)
        self._parents = cache(self._find_parents)
        self._facing = cache(lambda player: self._play.facing(player))
        listed = all(labels.listed for labels in game.labels)
        self._searched = self.decisions if listed else min(self.decisions, MOST_NAMES)

    def portrait(self, player: int, infoset: int, name: str) -> Page:
        """What shows an infoset better than its name: a "title", or a "board".

        A board has its "columns", whether it is "hexagonal", and "cells" row by row: a cell is a
        mark, or the number of the action that plays there.
        """
        return {}

    def facts(self) -> dict[str, Any]:
        facts = {"players": len(self.game.players), "note": self._play.note}
        if self._searched < self.decisions:
            order = "likeliest" if self._play.reach else "earliest"
            facts["searched"] = f"{self._searched:,} {order} of {self.decisions:,} infosets"
            facts["search"] = "Any infoset is found by its whole name."
        return facts

    def page(self, place: str) -> Page:
        if not place:
            return {"first": [self._following(p, np.zeros(1, int))[0] for p in self.game.players]}
        if match := re.fullmatch(r"([0-9]{1,3})\.([0-9]{1,15})", place):
            player, infoset = map(int, match.groups())
            if player in self.game.players and infoset < self.game.treeplexes[player].num_infosets:
                return next(self._pages(player, np.array([infoset])))
        raise no_place(place)

    def pages(self) -> Iterator[tuple[str, Page]]:
        yield "", self.page("")
        likeliest = self._likeliest(MOST_PAGES)
        for start in range(0, len(likeliest), PAGES_AT_ONCE):
            players, infosets = (some := likeliest[start : start + PAGES_AT_ONCE]).T
            pages = [self._pages(p, infosets[players == p]) for p in self.game.players]
            for player, infoset in some.tolist():
                yield f"{player}.{infoset}", next(pages[player])

    def find(self, text: str) -> list[tuple[str, int]]:
        found = ((p, self.game.labels[p].find(text)) for p in self.game.players)
        return [(f"{player}.{min(infosets)}", player) for player, infosets in found if infosets]

    def names(self) -> Iterator[tuple[str, int, str, str]]:
        for player, infoset in self._likeliest(self._searched).tolist():
            if not self._is_copy(player, infoset):
                name = self.game.labels[player].name(infoset)
                title = self.portrait(player, infoset, name).get("title", "")
                if self.decisions == len(self.game.players):  # a matrix has its names here
                    title = title or " ".join(self.game.labels[player].actions(infoset))
                yield f"{player}.{infoset}", player, name, title

    def by_reach(self, player: int, infosets: np.ndarray, *groups: np.ndarray) -> list[int]:
        """The likeliest first, within any `groups`. Rounding does not shuffle equal ones."""
        if self._play.reach:
            reach = self._play.reach[player][infosets].astype(np.float32)
            infosets = infosets[np.lexsort((-reach, *groups))]
        return cast(list[int], infosets.tolist())

    def seats(self) -> list[str]:
        playable = self.has_rules or self._play.reach
        return [f"Player {player}" for player in self.game.players if playable]

    def play_out(self, hand: Hand) -> Ending:
        """Without rules: what follows an action is as likely as chance and the others make it."""
        seat, sequence, reach = hand.seat, 0, 1.0
        reaches, utility = self._facing(seat)
        while True:
            infosets = self._children(seat, np.array([sequence]))[0].tolist()
            ending = reach - reaches[infosets].sum()
            drawn = hand.draw([*reaches[infosets], ending if ending > 1e-9 * reach else 0])
            if drawn == len(infosets):
                payoff = utility[sequence] / ending + seat * self.game.constant_sum
                return Ending(round(payoff, self._decimals), note=MEAN_PAYOFF)
            action = hand.decide(self.turn(seat, infoset := infosets[drawn]))
            sequence = self.game.treeplexes[seat].sequences_of(infoset)[action]
            reach = reaches[infoset]

    def turn(self, player: int, infoset: int) -> Turn:
        labels, infosets = self.game.labels[player], np.array([infoset])
        name, shares = labels.name(infoset), self._play.shares(player, infosets).tolist()
        sight = {"name": name} | self.portrait(player, infoset, name)
        values = self._values(player, _sequences(self.game.treeplexes[player], infosets)[0])
        return Turn(player, f"{player}.{infoset}", sight, labels.actions(infoset), shares, values)

    def payoff_of(self, seat: int, first: float) -> float:
        """In a game with a constant sum, given the `first` player's."""
        return self.game.constant_sum - float(first) if seat else float(first)

    def _pages(self, player: int, infosets: np.ndarray) -> Iterator[Page]:
        treeplex, labels, play = self.game.treeplexes[player], self.game.labels[player], self._play
        sequences, counts = _sequences(treeplex, infosets)
        columns: dict[str, list[Any]] = {
            "shares": _split(map(brief, play.shares(player, infosets).tolist()), counts),
            "next": _split(self._following(player, sequences), counts),
        }
        if play.reach:
            columns["reach"] = [*map(brief, play.reach[player][infosets].tolist())]
            columns["values"] = _split(self._values(player, sequences), counts)
        origins = self._origins(player, infosets)
        for row, infoset in enumerate(infosets.tolist()):
            name, actions = labels.name(infoset), labels.actions(infoset)
            page: Page = {"player": player, "name": name, "actions": actions}
            for key, column in columns.items():
                page[key] = column[row]
            if origins[row]:
                page["from"] = origins[row]
            if locks := _locks(treeplex, infoset, actions):
                page["locked"] = " · ".join(locks)
            if treeplex.ties is not None:
                page |= {"tied": True, "copy": self._is_copy(player, infoset)}
            yield page | self.portrait(player, infoset, name)

    def _origins(self, player: int, infosets: np.ndarray) -> list[tuple[str, int] | None]:
        """The place and the number of the player's action that leads to each infoset, if any."""
        treeplex, parents = self.game.treeplexes[player], self._parents_of(player, infosets)
        blocks = treeplex.sequence_starts.searchsorted(parents, "right") - 1
        actions = (parents - treeplex.sequence_starts[blocks]) // treeplex.widths[blocks]
        pairs = zip(treeplex.infosets_of(parents).tolist(), actions.tolist(), strict=True)
        none = treeplex.num_infosets
        return [None if j == none else (f"{player}.{j}", action) for j, action in pairs]

    def _following(self, player: int, sequences: np.ndarray) -> list[list[str]]:
        """The places that the player can come to after each sequence, the likeliest first."""
        infosets, counts = self._children(player, sequences)
        ordered = self.by_reach(player, infosets, np.arange(len(counts)).repeat(counts))
        return _split((f"{player}.{infoset}" for infoset in ordered), counts)

    def _parents_of(self, player: int, infosets: np.ndarray) -> np.ndarray:
        return self._parents(player)[0][infosets]

    def _children(self, player: int, sequences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The infosets that follow the first sequence, then the second ..., and their counts."""
        parents, order = self._parents(player)
        wanted = sequences.astype(parents.dtype)  # or NumPy would convert all the parents
        first, end = (parents.searchsorted(wanted, side, order) for side in ("left", "right"))
        return order[spans(first, end - first)], end - first

    def _values(self, player: int, sequences: np.ndarray) -> list[float | None]:
        if not self._play.values:
            return [None] * len(sequences)
        values = self._play.values[player][sequences].tolist()
        return [brief(round(value, self._decimals) + 0.0) for value in values]

    def _likeliest(self, most: int) -> np.ndarray:
        """[n, 2] players and infosets. Where reach is equal or unknown, the earliest come first."""
        columns = []
        for player, treeplex in enumerate(self.game.treeplexes):
            infosets = np.arange(min(most, treeplex.num_infosets))
            keys = np.zeros(len(infosets), np.float32)
            if self._play.reach:
                keys = -self._play.reach[player].astype(np.float32)
                infosets = np.flatnonzero(keys <= np.partition(keys, infosets[-1:])[infosets[-1:]])
                keys = keys[infosets]
            columns.append((np.full(len(infosets), player), infosets, keys))
        players, infosets, keys = map(np.concatenate, zip(*columns, strict=True))
        order = np.lexsort((infosets, keys))[:most]
        return np.c_[players[order], infosets[order]]

    def _is_copy(self, player: int, infoset: int) -> bool:
        """Whether it is tied to an earlier infoset, which has the same name and figures."""
        if (treeplex := self.game.treeplexes[player]).ties is None:
            return False
        first = treeplex.sequences_of(infoset).start
        return bool(treeplex.ties[first] != first)

    def _find_parents(self, player: int) -> tuple[np.ndarray, np.ndarray]:
        """[J] each infoset's parent sequence, and the infosets in the order of those."""
        parents = self.game.treeplexes[player].find_parents()
        return parents, parents.argsort(kind="stable")

    @cached_property
    def _play(self) -> PolicyArrays:
        return policy_arrays(self.game, self._solution)

    @cached_property
    def _decimals(self) -> int:
        """Of a value, so that one such as -2.4e-10 reads as 0 unless the payoffs are that small."""
        sizes = (p.detach().abs().max().item() for p in self.game.payoff.parameters if p.numel())
        return 4 - math.floor(math.log10(min(max(sizes, default=1) or 1, 1)))


def _sequences(treeplex: Treeplex, infosets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sequences of the first infoset, then of the second ..., and their counts."""
    blocks = treeplex.infoset_starts.searchsorted(infosets, "right") - 1
    counts, widths = treeplex.action_counts[blocks], treeplex.widths[blocks]
    firsts = treeplex.sequence_starts[blocks] + infosets - treeplex.infoset_starts[blocks]
    actions = spans(np.zeros_like(counts), counts)
    return firsts.repeat(counts) + actions * widths.repeat(counts), counts


def _split(items: Iterable[Any], counts: np.ndarray) -> list[list[Any]]:
    rest = iter(items)
    return [list(islice(rest, count)) for count in counts.tolist()]


def _locks(treeplex: Treeplex, infoset: int, actions: list[str]) -> list[str]:
    """In words, what is locked at the infoset."""
    if treeplex.locked is None and not treeplex.frequencies:
        return []
    locks = locked_frequencies(treeplex, sequences := treeplex.sequences_of(infoset))
    if treeplex.locked is not None and (fixed := treeplex.locked[sequences] >= 0).any():
        names = ", ".join(compress(actions, fixed))
        locks.insert(0, "locked" if fixed.all() else f"{names} locked")
    return locks


def policy_arrays(game: Game, solution: Any) -> PolicyArrays:
    """`solution` is a `Solution` or a `Policy` of `game`."""
    # A solution's weights spare a copy of a huge strategy. Tied infosets must first pool theirs.
    untied = all(treeplex.ties is None for treeplex in game.treeplexes)
    weights = unverified(solution, "weights") if untied else None
    weights = weights or getattr(solution, "policy", solution).strategies
    if game.batch_shape or any(tensor.ndim > 1 for tensor in weights):
        raise InputError("This is a batch. Save one member of it, as in solution[0].save(path).")
    arrays = [tensor.numpy(force=True) for tensor in weights]

    def probabilities_alone(cause: str) -> PolicyArrays:
        return PolicyArrays(game, arrays, note=f"Reach and values are not shown: {cause}.")

    if sum(map(len, arrays)) > MOST_SEQUENCES:
        return probabilities_alone(f"the game has over {MOST_SEQUENCES:,} sequences")
    try:  # the weights may still be in their file, on a machine that could not hold them
        require_memory(SWEEP_BYTES * sum(map(len, arrays)), "cpu", "It", "")
    except TooLargeError:
        return probabilities_alone("there is too little free memory")
    game = game.detach().to("cpu", torch.float64)
    strategies = [
        treeplex.normalize(verify(torch.from_numpy(array)).double())
        for treeplex, array in zip(game.treeplexes, arrays, strict=True)
    ]
    arrays = [strategy.numpy() for strategy in strategies]
    try:
        found = list(reach_and_values(game, strategies))
    except TooLargeError:
        return probabilities_alone("there is too little free memory")
    except InputError:
        return probabilities_alone("a file cannot hold the code of this payoff")
    if any(reach.isnan().any() for reach, _ in found):
        return probabilities_alone("the payoff lacks terminal_reach")
    firsts = [treeplex.first_sequences for treeplex in game.treeplexes]
    reaches = [reach.numpy()[first] for (reach, _), first in zip(found, firsts, strict=True)]
    return PolicyArrays(game, arrays, reaches, [values.numpy() for _, values in found])
