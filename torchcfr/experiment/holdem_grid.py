"""The 13×13 grid of one player's range at a hold'em node."""

import os
import textwrap
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from torchcfr._util.files import atomic_write
from torchcfr.errors import InputError
from torchcfr.games.holdem import Node
from torchcfr.games.holdem.cards import PLAYERS, grid_class
from torchcfr.games.holdem.node import ABSENT, HELD, PASSIVE, class_figures


def draw_grid(node: Node, path: str | os.PathLike[str], player: int | str | None = None) -> None:
    """Draw a player's range (as in `Node.holdings`) to a .png, .svg or .pdf file.

    A cell is filled as high as its hands' reach and split as wide as their strategy. Its number is
    their EV. Suited hands are above the diagonal.
    """
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch, Rectangle

    if (kind := Path(path).suffix.lower()[1:]) not in ("png", "svg", "pdf"):
        raise InputError(f"Cannot draw to {os.fspath(path)!r}. Use .png, .svg or .pdf.")
    held = node.holdings(player)
    colours = _colours(held.actions)
    present = class_figures(node.board, held)

    largest = max(
        (abs(cell["ev"]) for cell in present.values() if np.isfinite(cell["ev"])), default=0
    )
    decimals = 1 + sum(largest < bound for bound in (20, 1, 0.1, 0.01))

    def text(ev: float) -> str:
        return f"{round(ev, decimals) + 0.0:.{decimals}f}" if abs(ev) < 100 else f"{ev:,.0f}"

    figure = Figure(figsize=(8, 9), dpi=110)
    axes = figure.add_axes((0.02, 0.08, 0.96, 0.853), xlim=(0, 13), ylim=(13, 0))
    axes.set_axis_off()
    for row, column in product(range(13), repeat=2):
        name = grid_class(row, column)
        axes.add_artist(Rectangle((column, row), 1, 1, fc=ABSENT, ec="white", lw=1.5))
        ink = "black" if name in present else "#aaaaaa"
        axes.text(column + 0.08, row + 0.1, name, va="top", size=9, color=ink)
        if name in present:
            cell = present[name]
            height, left = 0.96 * cell["filled"], column + 0.02
            for share, colour in zip(cell["strategy"].values() or [1], colours, strict=True):
                axes.add_artist(Rectangle((left, row + 0.98), 0.96 * share, -height, fc=colour))
                left += 0.96 * share
            if np.isfinite(ev := cell["ev"]):
                axes.text(column + 0.93, row + 0.92, text(ev), ha="right", va="bottom", size=7.5)

    whole = held.average()
    key, of = ("strategy_by_combos", " of combos") if node.by_combos else ("strategy", "")
    labels = [f"{action}: {share:.1%}{of}" for action, share in whole[key].items()] or ["reach"]
    patches = [Patch(fc=c, label=label) for c, label in zip(colours, labels, strict=True)]
    figure.legend(handles=patches, loc="center", bbox_to_anchor=(0.5, 0.05), ncols=4, frameon=False)
    line = textwrap.shorten(node.line.replace("/", " / "), 90, placeholder=" …") or "root"
    figures = f"equity {whole['equity']:.1%}, EV {text(whole['ev'])} {node.unit}"
    figures = figures if np.isfinite(whole["ev"]) else "never reached"
    street = f"on {node.board}" if node.board else "before the flop"
    title = f"{PLAYERS[held.player]} {street}, pot {node.pot:,}: {figures}\n{line}"
    figure.suptitle(title, y=0.99, size=11)
    note = f"Height: reach. Width: strategy. Number: EV in {node.unit}."
    note += f" A smaller game: {node.shortcut}." * bool(node.shortcut)
    figure.text(0.5, 0.008, note, ha="center", size=8, color="#555555")
    with atomic_write(path) as file:
        figure.savefig(file, format=kind)


def _colours(actions: list[str]) -> list[Any]:
    """Larger bets are darker."""
    from matplotlib import colormaps

    passive = [PASSIVE[action] for action in actions if action in PASSIVE]
    bets = colormaps["Reds"](np.linspace(0.65, 0.25, len(actions) - len(passive))[::-1])
    return [*passive, *bets] or [HELD]
