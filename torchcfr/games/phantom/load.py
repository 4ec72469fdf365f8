"""Recognising a phantom game that is built without a list of its histories."""

from dataclasses import replace
from typing import Any

from torchcfr.games.phantom.board import BOARDS, Board, Hex, board_of
from torchcfr.games.phantom.game import PhantomGame
from torchcfr.games.presets import SPECS

# The 3×3 boards have twenty times as many, which no machine lists. All others have fewer.
EVER_LISTED = 10**9


def unlisted_board(source: Any, max_histories: int) -> tuple[Board, Any] | None:
    """The board and the `pyspiel.Game` of what `load_phantom` builds, without that work."""
    name = str(source)
    if SPECS.get(name, name).partition("(")[0].strip() not in BOARDS:
        return None
    from torchcfr.games.openspiel.opening import open_game

    if (board := board_of(spiel := open_game(source))) is None:
        return None
    # A list follows OpenSpiel's strings. In classical Dark Hex they tell how often the opponent
    # has failed, which the rules hide, so that list would be another game.
    listable = board.abrupt or not isinstance(board, Hex)
    if listable and board.num_histories <= min(max_histories, EVER_LISTED):
        return None
    return board, spiel


def load_phantom(source: Any, max_histories: int) -> PhantomGame | None:
    """The game of a preset, string or `pyspiel.Game`; None if it is another, or can be listed."""
    if (found := unlisted_board(source, max_histories)) is None:
        return None
    board, spiel = found
    game = PhantomGame.build(board, str(source), str(spiel))
    return game if isinstance(source, str) else replace(game, pyspiel_game=spiel)
