"""Gambit's files: .efg for games in extensive form, and .nfg for those in normal form."""

from pathlib import Path

from torchcfr._util.text import read_text
from torchcfr.core.game import Game
from torchcfr.games.formats.gambit.extensive import read_extensive
from torchcfr.games.formats.gambit.normal import read_normal
from torchcfr.games.formats.gambit.tokens import Tokens
from torchcfr.games.limits import MAX_PLAYERS


def read_gambit(path: Path, max_histories: int) -> Game:
    """The first word of the file decides its kind, whatever its suffix."""
    tokens = Tokens(read_text(path), path)
    kind = tokens.keyword("EFG", "NFG")
    tokens.keyword("2" if kind == "EFG" else "1")
    tokens.keyword("R", "D")
    tokens.string("the game's title")
    players = len(tokens.braced(lambda: tokens.string("a player's name")))
    if not 1 <= players <= MAX_PLAYERS:
        raise tokens.error(f"The game has {players} players. Give from 1 to {MAX_PLAYERS}.")
    return (read_extensive if kind == "EFG" else read_normal)(tokens, players, max_histories)
