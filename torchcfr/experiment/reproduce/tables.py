"""The tables of game sizes and of results, in Markdown."""

from collections.abc import Mapping
from pathlib import Path

from torchcfr.core.game import Game
from torchcfr.experiment.reproduce.grid import GAMES
from torchcfr.studies import Study
from torchcfr.studies.study import FLOOR
from torchcfr.studies.tables import markdown_grid

SIZES = ["Histories", "Infosets", "Terminal histories", "Depth", "Largest infoset"]


def write_sizes(path: Path, games: Mapping[str, Game]) -> Path:
    rows = [[GAMES[n], *map("{:,}".format, game.full_size().values())] for n, game in games.items()]
    table = markdown_grid("The sizes of the games.", [["Game", *SIZES], *rows])
    path.write_text(table, "utf-8")
    return path


def write_results(path: Path, study: Study) -> Path:
    """The paper counts an exploitability of `FLOOR` as an equilibrium."""
    path.write_text(f"{study.to_markdown(FLOOR)}\n{study.to_markdown()}", "utf-8")
    return path
