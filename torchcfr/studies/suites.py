"""Named sets of games, the baselines to beat on them, and where each built-in rule was tuned."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from torchcfr.core.game import Game
from torchcfr.games.holdem import holdem, hunl_subgame
from torchcfr.games.load import load_game
from torchcfr.games.presets import OPENSPIEL_PRESETS

LARGER = {
    "liars_dice6": "liars_dice(numdice=1,dice_sides=6)",
    "goofspiel_imp6": OPENSPIEL_PRESETS["goofspiel_imp5"].replace("num_cards=5", "num_cards=6"),
}

_RAISER = "55+,A2s+,KTs+,QTs+,JTs,T9s,87s,ATo+,KQo"
_CALLER = "TT-22,AJs-A2s,K9s+,Q9s+,J9s+,T8s+,97s+,86s+,76s,65s,AJo-ATo,KJo+,QJo"
SPOTS: dict[str, tuple[Any, ...]] = {  # the arguments of `holdem`
    "holdem_river": ("Jh8d5c2sKh", 100, 600, _CALLER, _RAISER, "33%,75%,150%,a"),
    "holdem_paired_river": ("9s9d4hQc6h", 200, 300, _CALLER, _RAISER, "50%,100%,a"),
    "holdem_turn": ("AcTd7d3s", 200, 400, "99+,AJs+,KQs,A5s,AQo+", "JJ-77,AQs-ATs,KJs+,QJs,JTs"),
}
SUBGAMES = {f"hunl_subgame{number}": number for number in (3, 4)}

SUITES: dict[str, tuple[str, ...]] = {
    "paper": (
        *("kuhn", "leduc", "liars_dice4", "liars_dice5", "goofspiel4", "goofspiel5"),
        *("goofspiel_imp4", "goofspiel_imp5", "battleship2", "battleship3"),
    ),
    "libratus": tuple(SUBGAMES),
    "larger": ("leduc5", "leduc9", "leduc13", *LARGER),
    "holdem": tuple(SPOTS),
}
"""The games of each suite, by name. "libratus" needs the endgames' files."""

BASELINES = (
    "cfr+",
    "dcfr",
    "pcfr+",
    "pdcfr+",
    "hs_pcfr+",
    "apdcfr+",
    "ir_pcfr+",
    "vad_cfr",
    "auto",
)
"""The methods that `compare` runs if it is given none."""

# The games on which the default hyperparameters are known to have been chosen.
_XU = (*SUITES["paper"], *SUBGAMES)
TUNED_ON: dict[str, tuple[str, ...]] = {
    "auto": (
        *(name for name in (*_XU, *LARGER) if name not in ("battleship3", "leduc13")),
        *("holdem_river", "holdem_turn"),
    ),
    "pdcfr+": _XU,
    "apdcfr+": ("leduc5", "leduc9", "leduc13"),
    "learned_dcfr": ("kuhn",),
    "vad_cfr": ("leduc", "goofspiel4", "goofspiel_imp4", "liars_dice5"),
    **dict.fromkeys(
        ("hedge", "domd", "mmd", "rtcfr+", "egt"),
        ("kuhn", "leduc", "liars_dice4", "goofspiel_imp4", "battleship2"),
    ),
}


def expand_suites(games: Iterable[Any]) -> list[Any]:
    """The `games`, with each name of a suite replaced by that suite's games."""
    suites = (SUITES.get(game, [game]) if isinstance(game, str) else [game] for game in games)
    return [game for suite in suites for game in suite]


def load_suite_game(source: Any) -> Game:
    """`load_game`, which also knows the games of the suites."""
    name = source if isinstance(source, str) else ""
    if name in LARGER:
        return replace(load_game(LARGER[name]), name=name)
    if name in SPOTS:
        return holdem(*SPOTS[name], name=name)
    if name in SUBGAMES:
        return replace(hunl_subgame(SUBGAMES[name]), name=name)
    return load_game(source)
