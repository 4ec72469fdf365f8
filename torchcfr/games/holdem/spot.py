"""Everything about a spot but its ranges, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torchcfr.errors import InputError, check_amount, check_count
from torchcfr.games.holdem.cards import PLAYERS, STREETS, card_names, parse_cards
from torchcfr.games.holdem.sizes import Size, sizes_for

CHIPS = ("pot", "stack", "min_bet")
MOST_CHIPS = 10**12


@dataclass(frozen=True)
class Spot:
    """The arguments of `holdem`, checked."""

    board: str
    pot: int
    stack: int
    bets: Any = "50%,a"
    raises: Any = "100%,a"
    donks: Any = None
    min_bet: int = 1
    big_blind: float = 100
    add_allin: float = 0
    force_allin: float = 0
    merge: float = 0

    def __post_init__(self) -> None:
        cards = parse_cards(self.board)
        if not 3 <= len(cards) <= 5:
            raise InputError(
                f"The board {self.board!r} has {len(cards)} cards. Give 3 for a flop, 4 for a "
                "turn or 5 for a river."
            )
        checked: dict[str, Any] = {"board": card_names(cards)}
        for key in CHIPS:
            checked[key] = check_count(f"{key}, in chips,", getattr(self, key), least=1)
            if checked[key] > MOST_CHIPS:
                raise InputError(f"{key} is above {MOST_CHIPS:,} chips. Use larger chips.")
        for key in ("big_blind", "add_allin", "force_allin", "merge"):
            checked[key] = check_amount(key, getattr(self, key))
        if checked["big_blind"] == 0:
            raise InputError("big_blind must be above 0. It is the unit of mbb, in chips.")
        checked |= {key: _plain(getattr(self, key)) for key in ("bets", "raises", "donks")}
        for key, value in checked.items():
            object.__setattr__(self, key, value)
        _ = self.sizes

    @cached_property
    def cards(self) -> list[int]:
        return parse_cards(self.board)

    @property
    def streets(self) -> range:
        """Those still to play: 0 is the flop."""
        return range(len(self.cards) - 3, len(STREETS))

    @cached_property
    def sizes(self) -> dict[tuple[str, int, int], list[Size]]:
        """("bets", "raises" or "donks", street, player) -> the sizes on offer."""
        table: dict[tuple[str, int, int], list[Size]] = {}
        for name in ("bets", "raises", "donks"):
            for street in self.streets:
                for player, who in enumerate(PLAYERS):
                    sizes = sizes_for(getattr(self, name), name, street, player)
                    if sizes is None and name != "donks":
                        raise InputError(
                            f"{name} has no sizes for {who} on the {STREETS[street]}. Add them, "
                            "or a 'default' entry; '' means no sizes."
                        )
                    table[name, street, player] = (
                        table["bets", street, player] if sizes is None else sizes
                    )
        return table


def _plain(setting: Any) -> Any:
    """Sizes as JSON holds them: text, or tables of it."""
    if isinstance(setting, Mapping):
        return {str(key): _plain(value) for key, value in setting.items()}
    if isinstance(setting, list | tuple):
        return ", ".join(map(str, setting))
    return None if setting is None else str(setting)
