"""Recognising a game of Liar's Dice that is too large to list."""

from dataclasses import replace
from typing import Any

from torchcfr.games.limits import MAX_HISTORIES
from torchcfr.games.presets import OPENSPIEL_PRESETS, SPECS
from torchcfr.games.public.dice import Dice, LiarsDice


def load_dice(source: Any, max_histories: int) -> LiarsDice | None:
    """The game of a preset, string or `pyspiel.Game`; None if it is another, or can be listed."""
    name = str(source)
    # The listed presets are read from the cache, which does not need OpenSpiel.
    if name in OPENSPIEL_PRESETS and max_histories >= MAX_HISTORIES:
        return None
    if SPECS.get(name, name).partition("(")[0].strip() != "liars_dice":
        return None
    from torchcfr.games.openspiel.opening import is_compiled, open_game

    dice = Dice.of(spiel := open_game(source))
    if dice is None or not is_compiled(spiel) or not dice.has_more_histories_than(max_histories):
        return None
    game = LiarsDice.build(dice, name, str(spiel))
    return game if isinstance(source, str) else replace(game, pyspiel_game=spiel)
