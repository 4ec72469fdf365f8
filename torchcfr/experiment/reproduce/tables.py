"""The tables of game sizes and of results, in Markdown."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from torchcfr._util.files import atomic_write
from torchcfr.core.game import Game
from torchcfr.experiment.record import Point
from torchcfr.experiment.reproduce.grid import FLOOR, GAMES, VARIANTS, Curves, floor_at

SIZES = ["Histories", "Infosets", "Terminal histories", "Depth", "Largest infoset"]


def write_sizes(path: Path, games: Mapping[str, Game]) -> Path:
    rows = [[GAMES[n], *map("{:,}".format, game.full_size().values())] for n, game in games.items()]
    return _write(path, "The sizes of the games.", ["Game", *SIZES], rows)


def write_results(path: Path, curves: Curves) -> Path:
    rows = [[GAMES[game], *map(_outcome, variants.values())] for game, variants in curves.items()]
    last = next(iter(curves.values()))["cfr"][-1]["iteration"]
    caption = (
        f"Exploitability after {last:,} iterations, in chips for HUNL. A run that ends at or below "
        f"{FLOOR:g} shows, in bold, the first evaluated iteration at which it was there."
    )
    return _write(path, caption, ["Game", *VARIANTS.values()], rows)


def _outcome(curve: list[Point]) -> str:
    final = curve[-1]["exploitability"]
    return f"**{floor_at(curve):,}**" if final <= FLOOR else f"{final:.1e}".replace("e-0", "e-")


def _write(path: Path, caption: str, header: Sequence[str], rows: list[list[str]]) -> Path:
    rule = ["---", *["--:"] * (len(header) - 1)]
    lines = [caption, "", *(f"| {' | '.join(row)} |" for row in (header, rule, *rows))]
    with atomic_write(path) as file:
        file.write("\n".join([*lines, ""]).encode())
    return path
