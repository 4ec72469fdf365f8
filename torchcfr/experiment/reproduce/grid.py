"""The paper's games and variants, and where the run of each pair is kept."""

from collections.abc import Iterable
from pathlib import Path

from torchcfr.experiment.record import read_curve
from torchcfr.studies import Study, Trial

GAMES = {
    "kuhn": "Kuhn Poker",
    "leduc": "Leduc Poker",
    **{f"liars_dice{n}": f"Liar's Dice ({n})" for n in (4, 5)},
    **{f"goofspiel{n}": f"Goofspiel ({n})" for n in (4, 5)},
    **{f"goofspiel_imp{n}": f"GoofspielImp ({n})" for n in (4, 5)},
    **{f"battleship{n}": f"Battleship ({n})" for n in (2, 3)},
    **{f"hunl_subgame{n}": f"HUNL Subgame ({n})" for n in (3, 4)},
}
SUBGAMES = {"hunl_subgame3": 3, "hunl_subgame4": 4}

# A variant is an algorithm, and then any setting of it after a colon.
VARIANTS = {
    "cfr": "CFR",
    "cfr+": "CFR+",
    "linear_cfr": "Linear CFR",
    "dcfr": "DCFR",
    "dcfr+": "DCFR+",
    "pcfr+": "PCFR+",
    "pcfr+:gamma=5": "PCFR+ (γ=5)",
    "pdcfr+": "PDCFR+",
    "auto": "auto (ours)",
}


def run_folder(runs: Path, game: str, variant: str) -> Path:
    return runs / f"{game}_{variant.replace(':', '_')}"


def read_study(runs: Path, games: Iterable[str]) -> Study:
    titles = {game: GAMES[game] + ", in chips" * (game in SUBGAMES) for game in games}
    return Study(
        Trial(titles[game], label, read_curve(run_folder(runs, game, variant)))
        for game in titles
        for variant, label in VARIANTS.items()
    )
