"""OpenSpiel's `universal_poker` for two players as a game of cards, and Rhode Island hold'em."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import permutations
from typing import Any, Self

import numpy as np
import torch

from torchcfr._util.inputs import show
from torchcfr._util.memory import require_memory
from torchcfr._util.precision import plain_methods
from torchcfr.core.game import Game
from torchcfr.core.treeplex import CPU
from torchcfr.errors import TooLargeError
from torchcfr.games.limits import LEAST_CARD_BYTES, MAX_HISTORIES, feature_table
from torchcfr.games.openspiel.listing import list_game
from torchcfr.games.openspiel.specs import is_acpc, short_name, spec_of, tensor_at
from torchcfr.games.poker.guide import PokerGuide
from torchcfr.games.poker.labels import PokerLabels, PokerPlace
from torchcfr.games.poker.rules import GAME, SMALLER, PokerTree, Rules
from torchcfr.games.presets import THREE_CARD_PRESETS, family_of
from torchcfr.games.public.card_game import CardGame, Hands, Stop


@plain_methods
@dataclass(frozen=True, eq=False, repr=False)
class Poker(CardGame):
    """A poker that is built from its rules. Payoffs are the first player's chips."""

    kind, smaller = "poker", f"compress=true, {SMALLER}"
    guide_class = PokerGuide
    place_type, labels_type = PokerPlace, PokerLabels

    labels: tuple[PokerLabels, PokerLabels]
    arrangement: PokerTree = field(kw_only=True)

    @classmethod
    def build(cls, name: str, rules: Rules, openspiel: str | None = None) -> Self:
        """The whole game, with every symmetry of its suits."""
        tree = PokerTree.of(rules, (), [*permutations(rules.deck.identity)], name)
        ones = torch.ones(len(rules.deck.hands), dtype=torch.float64)
        return replace(cls.of(name, tree, (ones, ones)), openspiel=openspiel)

    def rebuilt(
        self, name: str, line: tuple[str, ...], hands: Hands, stop: Stop | None = None
    ) -> Self:
        """The part after `line`, without symmetry. It keeps all hands, whatever `hands` says."""
        subject = f"With its suits told apart, {name}"
        tree = PokerTree.of(self.rules, line, [self.rules.deck.identity], subject, stop)
        game = self.of(name, tree, self.payoff.ranges)
        return game if line or stop else replace(game, openspiel=self.openspiel)

    @property
    def rules(self) -> Rules:
        return self.arrangement.rules

    @property
    def num_histories(self) -> int:
        nodes = [node for street in self.arrangement.nodes for node in street]
        return self.rules.count_histories(nodes, known=len(self.place().cards))

    @property
    def table_limit(self) -> int:  # type: ignore[override]
        """Lower than a `Game`'s, since a table names every infoset that a stored one stands for."""
        return int(Game.table_limit) // len(self.payoff.layout.symmetries)

    listing_limit = table_limit

    def lock(self, strategies: Any, player: int | None = None, *, weight: Any = 1) -> Game:
        """As `Game.lock`. Locks may tell suits apart, so no symmetry is kept."""
        if self.has_symmetry:  # a lock takes a float64 for each sequence, beside the solve's state
            self._check_expansion(LEAST_CARD_BYTES + 8, "Lock a subgame after a deal.")
        return Game.lock(self.without_symmetry(), strategies, player, weight=weight)

    def representatives(self, player: int) -> np.ndarray:
        # They are int64, and serve to expand a strategy in float64.
        self._check_expansion(8 + 8, "Use a subgame after a deal.")
        return super().representatives(player)

    def _check_expansion(self, each: int, remedy: str) -> None:
        """Refuse to take `each` bytes for every sequence of the game without symmetry."""
        most = sum(self.payoff.shape) * len(self.payoff.layout.symmetries)
        subject = f"With its suits told apart, {self.name} has up to {most:,} sequences and"
        require_memory(each * most, CPU, subject, remedy)

    def to_openspiel(self) -> Any:
        return self.rules.open() if self.openspiel else super().to_openspiel()

    def openspiel_states(self, player: int, infosets: slice) -> Iterator[tuple[int, Any]]:
        spiel, labels = self.to_openspiel(), self.labels[player]
        for place, infoset in enumerate(range(self.treeplexes[player].num_infosets)[infosets]):
            yield place, self.rules.state(spiel, *labels.locate(infoset))

    def features(self, player: int, infosets: slice = slice(None)) -> np.ndarray:
        """OpenSpiel's tensor: the player, the hand, the board, and then the betting."""
        tree, deck, spiel = self.arrangement, self.rules.deck, self.rules.open()
        wanted = range(tree.first_infosets[player][-1])[infosets]
        table = feature_table(len(wanted), spiel.information_state_tensor_size())
        for node, rows, hands, boards in tree.by_decision(player, wanted):
            state = self.rules.state(spiel, node, hands[0].tolist(), boards[0].tolist())
            table[rows] = tensor_at(state, player)
            table[rows, 2 : 2 + 2 * deck.size] = 0
            np.put_along_axis(table[rows], 2 + np.hstack([hands, deck.size + boards]), 1, axis=1)
        return table

    def differences(self, old: Game) -> list[str]:
        if not isinstance(old, Poker):
            return [f"{old.name} was another game, or was built another way"]
        was, now = ({**game.rules.parameters, "best": game.rules.best} for game in (old, self))
        changed = [key for key in now if was.get(key, now[key]) != now[key]]
        found = [f"{key} was {show(was[key])}, not {show(now[key])}" for key in changed]
        if not (found or self.has_layout_of(old)):
            found = ["its first line, its locks or its use of symmetry differ"]
        return found or self.range_differences(old, ("player 0", "player 1"))

    def to_data(self) -> dict[str, Any]:
        data = {"kind": self.kind, "version": 4, "openspiel": self.openspiel}
        data |= {"rules": asdict(self.rules), "line": list(self.arrangement.line)}
        return data | {"symmetry": self.has_symmetry, "ranges": list(self.payoff.ranges)}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        rules = Rules(**data["rules"])
        first, second = ranges = [*map(torch.from_numpy, data["ranges"])]
        if rules.obstacle or any(own.shape[-1:] != (len(rules.deck.hands),) for own in ranges):
            raise ValueError("the rules or the ranges are not those of a poker for two")
        symmetries = [*permutations(rules.deck.identity)][: None if data["symmetry"] else 1]
        # A saved solution's state is in memory by now, so it needs no room for another.
        tree = PokerTree.of(rules, tuple(data["line"]), symmetries, name=None)
        return replace(cls.of(data["name"], tree, (first, second)), openspiel=data["openspiel"])


def is_poker(source: Any) -> bool:
    """Whether a preset, string, file or `pyspiel.Game` is OpenSpiel's `universal_poker`."""
    return is_acpc(source) or family_of(source) == GAME


def load_poker(source: Any, max_histories: int | None) -> Game | None:
    """The game of a preset, string, file or `pyspiel.Game`, listed if it is small.

    None if it is no poker.
    """
    if not (is_poker(source) or str(source) in THREE_CARD_PRESETS):
        return None
    from torchcfr.games.openspiel.opening import loadable_string, open_game

    name = short_name(source)
    if name in THREE_CARD_PRESETS and not is_acpc(source):
        return Poker.build(name, Rules(open_game(THREE_CARD_PRESETS[name]).get_parameters(), 3))
    spiel = open_game((spec := spec_of(source)) or source)
    rules = Rules(spiel.get_parameters())
    try:
        obstacle = rules.obstacle
        histories = 0 if obstacle else rules.count_histories(rules.betting())
    except TooLargeError as error:
        obstacle = str(error)
    # A list follows OpenSpiel's strings, which forget the order of the deals. The rules do not, so
    # that list would be another game.
    if not obstacle and (histories > (max_histories or MAX_HISTORIES) or len(rules.deals) > 1):
        return Poker.build(name, rules, loadable_string(spiel, spec))
    try:
        return list_game(spec or source, max_histories, name)
    except TooLargeError as error:
        cause = f" It has to be listed, since it has {obstacle}." if obstacle else ""
        raise TooLargeError(f"{error}{cause}") from None
