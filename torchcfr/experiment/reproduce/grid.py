"""The paper's games and variants, and where the run of each pair is kept."""

from pathlib import Path

from torchcfr.experiment.record import Point

FLOOR = 1e-12  # the paper counts this exploitability as an equilibrium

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

Curves = dict[str, dict[str, list[Point]]]  # game -> variant -> its points


def run_folder(runs: Path, game: str, variant: str) -> Path:
    return runs / f"{game}_{variant.replace(':', '_')}"


def floor_at(curve: list[Point]) -> int | None:
    """The first evaluated iteration at which the exploitability is at the floor."""
    return next((int(p["iteration"]) for p in curve if p["exploitability"] <= FLOOR), None)
