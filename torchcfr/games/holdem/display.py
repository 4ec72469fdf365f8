"""A hold'em node in a notebook: its figures, and the 13×13 grid of one player's range."""

import math
from collections import Counter
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcfr._util.display import Markup, card, facts, note, table, tag
from torchcfr.games.holdem.cards import HANDS, PLAYERS, grid_class, hand_class, live, parse_cards
from torchcfr.games.holdem.summary import figure

if TYPE_CHECKING:
    from torchcfr.games.holdem.node import Holdings, Node

PASSIVE = {"fold": "#7fb2dd", "check": "#8fce9b", "call": "#8fce9b"}
HELD, ABSENT = "#f0cf7a", "#f1f1f1"
GRID = "display:grid;grid-template-columns:repeat(13,1fr);gap:1px;max-width:520px;margin:8px 0"
CELL = "aspect-ratio:1;padding:1px 2px;font-size:11px;overflow:hidden"


def show_node(node: "Node") -> Markup:
    held = node.holdings()
    who, whole, colours = PLAYERS[held.player], held.average(), _colours(held.actions)
    figures = f"equity {whole['equity']:.1%}, EV {_chips(whole['ev'])}"
    actions = [
        (
            tag("span", tag("span", "■ ", style=f"color:{colour}"), action),
            f"{whole['strategy'][action]:.1%}",
            _chips(whole["action_ev"][action]),
        )
        for action, colour in zip(held.actions, colours, strict=False)
    ]
    return card(
        f"{node.board}: {node.line or 'root'}",
        facts(
            {
                "next": node.kind if node.player is None else f"{who} acts",
                "pot": f"{node.pot:,}",
                "stacks": ", ".join(f"{stack:,}" for stack in node.stacks),
                f"{who}'s range": figures if math.isfinite(whole["ev"]) else "never reached",
            }
        ),
        *([table(("action", "frequency", "EV"), actions)] if actions else []),
        tag("div", *_cells(node.board, held, colours), style=GRID),
        note("Height: reach. Width: strategy. Suited hands are above the diagonal."),
    )


def class_figures(board: str, held: "Holdings") -> dict[str, dict[str, Any]]:
    """The `average` of each class that is held, and the share of its combinations, "filled"."""
    allowed = live(np.arange(len(HANDS)), np.array([parse_cards(board)]))[0]
    classes = {HANDS[hand]: hand_class(hand) for hand in np.flatnonzero(allowed).tolist()}
    combos = Counter(classes.values())
    means = {name: held.average(name) for name in {classes[hand] for hand in held.hands}}
    return {name: mean | {"filled": mean["reach"] / combos[name]} for name, mean in means.items()}


def _cells(board: str, held: "Holdings", colours: list[str]) -> list[Markup]:
    present = class_figures(board, held)

    def cell(name: str) -> Markup:
        if (mean := present.get(name)) is None:
            return tag("div", name, style=f"{CELL};background:{ABSENT};color:#999")
        ends = accumulate(mean["strategy"].values() or [1])
        stops = ",".join(f"{c} 0 {end:.1%}" for c, end in zip(colours, ends, strict=True))
        height = f"{mean['filled']:.1%}"
        fill = f"linear-gradient(to right,{stops}) bottom/100% {height} no-repeat {ABSENT}"
        plays = [f"{action} {share:.1%}" for action, share in mean["strategy"].items()]
        tip = ", ".join([f"{name}: EV {_chips(mean['ev'])}", *plays])
        return tag("div", name, style=f"{CELL};background:{fill};color:#000", title=tip)

    return [cell(grid_class(row, column)) for row in range(13) for column in range(13)]


def _colours(actions: list[str]) -> list[str]:
    """Larger bets are darker."""
    passive = [PASSIVE[action] for action in actions if action in PASSIVE]
    lightness = np.linspace(58, 80, len(actions) - len(passive))[::-1]
    return [*passive, *(f"hsl(8,85%,{light:.0f}%)" for light in lightness)] or [HELD]


def _chips(amount: float) -> str:
    return figure(round(amount, 6) + 0.0, 4) if math.isfinite(amount) else "none"
