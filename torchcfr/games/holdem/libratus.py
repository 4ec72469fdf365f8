"""The endgames that Libratus played, as its authors published them."""

import logging
import os
import re
from pathlib import Path

import numpy as np

from torchcfr._util.text import read_text
from torchcfr.errors import InputError, unknown
from torchcfr.games.holdem.cards import DECK, HANDS, card_names, parse_cards
from torchcfr.games.holdem.game import Holdem
from torchcfr.games.holdem.make import holdem

log = logging.getLogger("torchcfr")

STACK = 20_000
BLIND = 100
MOST_BYTES = 1_000_000
CLONE = "git clone https://github.com/CMU-EM/LibratusEndgames"
KEYS = ("round", "board", "pot", "reach")


def hunl_subgame(number: int, dir: str | os.PathLike[str] | None = None) -> Holdem:
    """Endgame 1 or 2 (turn) or 3 or 4 (river), with the betting of Xu et al. 2024.

    number: which of the four.
    dir: the folder with subgame1.txt to subgame4.txt; by default, the variable TORCHCFR_LIBRATUS.
    """
    if number not in (1, 2, 3, 4):
        raise unknown("subgame", number, "1234")
    folder = dir or os.environ.get("TORCHCFR_LIBRATUS")
    path = Path(str(folder or "")).expanduser() / f"subgame{number}.txt"
    if not folder or not path.is_file():
        cause = f"There is no {path}" if folder else "The Libratus endgames are a separate download"
        raise InputError(
            f"{cause}. Run `{CLONE}`, and name that folder with game.dir= or TORCHCFR_LIBRATUS."
        )
    try:
        board, pot, (oop, ip) = _interpret(_read(path))
    except (OSError, ValueError) as error:
        raise InputError(
            f"The endgame file {path} is damaged or unreadable: {str(error).rstrip('.')}. "
            f"Get it again with `{CLONE}`."
        ) from None
    stack, name = STACK - pot // 2, f"hunl_subgame{number}"
    sizes = "50%,100%,a", "100%,a"
    return holdem(board, pot, stack, oop, ip, *sizes, min_bet=BLIND, big_blind=BLIND, name=name)


def _read(path: Path) -> dict[str, list[str]]:
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"it has over {MOST_BYTES:,} bytes")
    before, *parts = re.split(rf"(?<!\S)-({'|'.join(KEYS)})\b", read_text(path))
    for key in KEYS:
        if parts[::2].count(key) != 1:
            raise ValueError(f"it must have one -{key} line")
    if before.strip():
        log.warning(f"{path}: The text before -{parts[0]} is ignored.")
    return {key: words.split() for key, words in zip(parts[::2], parts[1::2], strict=True)}


def _interpret(fields: dict[str, list[str]]) -> tuple[str, int, np.ndarray]:
    """The board, the pot and the ranges [2, 1326]."""
    if len(fields["reach"]) != 2 * len(HANDS):
        raise ValueError(f"-reach has {len(fields['reach']):,} weights instead of 2,652")
    cards = parse_cards(fields["board"])
    if fields["round"] != [str(len(cards) - 1)]:
        raise ValueError(f"-round does not fit a board of {len(cards)} cards")
    pot = int(" ".join(fields["pot"]))
    if pot % 2 or not 0 < pot < 2 * STACK:
        raise ValueError(f"-pot must be even and below {2 * STACK:,}, not {pot:,}")
    # The files order the suits s, h, d, c, and the hands as the pairs i < j of cards.
    first, second = np.triu_indices(52, 1)
    weights = np.zeros((2, len(HANDS)))
    hands = DECK.hand_number(np.column_stack([first, second]) ^ 3)
    weights[:, hands] = np.array(fields["reach"], float).reshape(2, -1)
    if not ((weights >= 0) & (weights <= 1)).all():
        raise ValueError("-reach has a weight that is not from 0 to 1")
    return card_names(cards), pot, weights
