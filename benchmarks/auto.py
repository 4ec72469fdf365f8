"""Iterations that `algo=auto` needs, beside the fixed variants. No figure here is a time.

python benchmarks/auto.py [presets] [unseen] [holdem]
"""

import os
import sys
from collections.abc import Iterable

import numpy as np
from timing import table

import torchcfr
from torchcfr.games.holdem import hunl_subgame
from torchcfr.games.presets import OPENSPIEL_PRESETS

# None of these had a part in choosing the parameters.
UNSEEN = [
    "leduc_poker(suit_isomorphism=True)",
    "liars_dice(dice_sides=3)",
    "liars_dice(numdice=2,dice_sides=2)",
    "liars_dice(dice_sides=5,bidding_rule=reset-quantity)",
    "goofspiel(num_cards=4,imp_info=True,points_order=random)",
    "goofspiel(num_cards=5,imp_info=True,points_order=ascending,returns_type=point_difference)",
    "oshi_zumo(coins=6,size=2,horizon=6,min_bid=1)",
    "dark_hex(num_rows=2,num_cols=2)",
    "blotto(coins=10,fields=3)",
]
POKER_VARIANTS = ["cfr+", "dcfr", "dcfr+", "pdcfr+", "sapcfr+", "hs_dcfr"]


def outcome(game: torchcfr.Game, algo: str) -> int | str:
    """The iterations to 1e-12, or else the exploitability after 20,000."""
    solution = torchcfr.solve(game, algo, target=1e-12)
    figure = solution.exploitability.item()
    return solution.iterations if figure <= 1e-12 else f"({figure:.0e})".replace("e-0", "e-")


def to_the_floor(games: Iterable[torchcfr.Game]) -> None:
    rows = ([f"`{g.name}`", outcome(g, "auto"), outcome(g, "pdcfr+")] for g in games)
    table(["Game", "auto", "pdcfr+"], rows)


def presets() -> None:
    to_the_floor(map(torchcfr.load_game, OPENSPIEL_PRESETS))


def unseen() -> None:
    to_the_floor(map(torchcfr.load_game, UNSEEN))

    def solved(size: int) -> list[object]:
        games = torchcfr.matrix_game(np.random.default_rng(0).normal(size=(200, size, size)))
        runs = (torchcfr.solve(games, algo, target=1e-12) for algo in ("auto", "pdcfr+"))
        return [f"{size} × {size}", *(int((run.exploitability <= 1e-12).sum()) for run in runs)]

    table(["Of 200 Gaussian matrices, solved", "auto", "pdcfr+"], map(solved, (5, 10, 30)))


def holdem() -> None:
    tight, loose = "TT+,AJs+,KQs,A5s-A2s:0.5,AQo+,76s:0.25", "22+,A2s+,K9s+,QTs+,JTs,T9s,98s,A9o+"
    caller = "JJ-44,AQs-A9s,KTs+,QTs+,JTs,T9s,98s,65s,AQo:0.5"
    spots = {
        "Turn": torchcfr.holdem("Qh7h4s9c", 200, 800, tight, caller),
        "Narrow river 1": torchcfr.holdem("Kd9c6h3s2d", 100, 400, "TT+,AKs", "99-77,KJs+"),
        "Narrow river 2": torchcfr.holdem(
            "Ts8s4d2cQh", 100, 500, "JJ+,AQs+,A5s", "TT-88,AJs,KQs,J9s"
        ),
        "Unseen turn": torchcfr.holdem("Ks8d3d2c", 100, 300, loose, tight),
        "Unseen river": torchcfr.holdem("Ad9c6c5hJs", 100, 900, loose, caller, "33%,100%,a"),
    }
    if os.environ.get("TORCHCFR_LIBRATUS"):
        spots |= {f"Libratus {number}": hunl_subgame(number) for number in (3, 4)}

    def iterations(name: str, algo: str) -> int | None:
        target = spots[name].spot.pot / 1000
        solution = torchcfr.solve(spots[name], algo, 3000, target, dtype="float32")
        return solution.iterations if solution.exploitability <= target else None

    algos = ["auto", *POKER_VARIANTS]
    table(["Spot", *algos], ([name, *(iterations(name, a) for a in algos)] for name in spots))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (presets, unseen, holdem)}
    for name in sys.argv[1:] or parts:
        parts[name]()
