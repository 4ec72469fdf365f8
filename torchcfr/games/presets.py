"""Games by name: first those of Xu et al. 2024. The command's `game` group has them too."""

_GOOFSPIEL = "goofspiel(num_cards={},imp_info={},points_order=descending,returns_type=win_loss)"
_BATTLESHIP = (
    "battleship(board_width={},board_height=2,ship_sizes=[2],ship_values=[2],num_shots=3,"
    "allow_repeated_shots=False)"
)

OPENSPIEL_PRESETS = {
    "kuhn": "kuhn_poker",
    "leduc": "leduc_poker",
    **{f"liars_dice{n}": f"liars_dice(numdice=1,dice_sides={n})" for n in (4, 5)},
    **{f"goofspiel{n}": _GOOFSPIEL.format(n, False) for n in (4, 5)},
    **{f"goofspiel_imp{n}": _GOOFSPIEL.format(n, True) for n in (4, 5)},
    **{f"battleship{n}": _BATTLESHIP.format(n) for n in (2, 3)},
}

MATRIX_PRESETS = {
    "nfg2": [[1, 0], [0, 2]],
    "nfg3": [[1, 0, 5], [0, 2, 0], [0, 0, 100]],
}

# OpenSpiel's games that are built without listing their histories.
LARGE_PRESETS = {
    "phantom_ttt": "phantom_ttt",
    "phantom_ttt_abrupt": "phantom_ttt(gameversion=abrupt)",
    "dark_hex3": "dark_hex(board_size=3,gameversion=cdh)",
    "dark_hex3_abrupt": "dark_hex(board_size=3,gameversion=adh)",
    "liars_dice2x5": "liars_dice(numdice=2,dice_sides=5)",
}

_LIMIT_POKER = (
    "universal_poker(betting=limit,numPlayers=2,numRounds={},blind={},raiseSize={},firstPlayer={},"
    "maxRaises={},numSuits={},numRanks={},numHoleCards={},numBoardCards={})"
).format
POKER_PRESETS = {
    **{
        f"leduc{n}": _LIMIT_POKER(2, "1 1", "2 4", "1 1", "2 2", 2, n, 1, "0 1") for n in (5, 9, 13)
    },
    "flop_holdem": _LIMIT_POKER(2, "50 100", "100 100", "1 2", "3 3", 4, 13, 2, "0 3"),
}
# These have OpenSpiel's betting, but three cards make a straight or a flush.
THREE_CARD_PRESETS = {
    "rhode_island": _LIMIT_POKER(3, "5 5", "10 20 20", "1 1 1", "3 3 3", 4, 13, 1, "0 1 1"),
}

SPECS = OPENSPIEL_PRESETS | LARGE_PRESETS | POKER_PRESETS
PRESETS = [*OPENSPIEL_PRESETS, *MATRIX_PRESETS, *LARGE_PRESETS, *POKER_PRESETS, *THREE_CARD_PRESETS]


def family_of(source: object) -> str:
    """OpenSpiel's name for the game of a preset, a string or a `pyspiel.Game`, without parameters.

    >>> family_of("leduc"), family_of("liars_dice(numdice=2)")
    ('leduc_poker', 'liars_dice')
    """
    return SPECS.get(name := str(source), name).partition("(")[0].strip()
