"""What both players hold, do and expect at one node of the public tree, and its notebook view."""

import csv
import io
import json
import math
import os
from collections import Counter
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.display import Markup, card, data_frame, facts, note, table, tag
from torchcfr._util.files import atomic_write
from torchcfr._util.precision import plain_methods, plain_modes
from torchcfr.core.constraints import is_separable
from torchcfr.errors import InputError, unknown
from torchcfr.games.holdem.cards import (
    HANDS,
    PLAYERS,
    grid_class,
    hand_class,
    parse_cards,
    unblocked,
)
from torchcfr.games.holdem.evaluation import Evaluation
from torchcfr.games.holdem.places import Place
from torchcfr.games.holdem.ranges import select
from torchcfr.games.holdem.tree import figure
from torchcfr.games.public.places import Line

if TYPE_CHECKING:
    from pandas import DataFrame

EXPORT_VERSION = 1
# The 13×13 grid in a notebook.
PASSIVE = {"fold": "#7fb2dd", "check": "#8fce9b", "call": "#8fce9b"}
HELD, ABSENT = "#f0cf7a", "#f1f1f1"
GRID = "display:grid;grid-template-columns:repeat(13,1fr);gap:1px;max-width:520px;margin:8px 0"
CELL = "aspect-ratio:1;padding:1px 2px;font-size:11px;overflow:hidden"


@plain_methods
@dataclass(frozen=True, eq=False)
class Holdings:
    """One player's H hands at a node with A actions; A is 0 unless this player acts.

    Equities and EVs are NaN for a hand that can meet none of the opponent's here.
    """

    player: int
    hands: list[str]
    actions: list[str]
    reach: Tensor  # [H] the weight in the range, times the probability of the player's actions
    frequency: Tensor  # [H] how likely the player is to hold it here, with card removal
    equity: Tensor  # [H] its share of the pot if there is no more betting
    ev: Tensor  # [H] the chips that it takes from the pot, less those that it has yet to put in
    strategy: Tensor  # [H, A]
    action_ev: Tensor  # [H, A] a fold's is 0

    def average(self, items: str | None = None) -> dict[str, Any]:
        """The figures of the whole range, or of some hands ("QQ+,AKs"), weighted by frequency.

        "strategy_by_combos" is weighted by reach, without card removal, as a locked frequency is.
        """
        chosen = _chosen(self.hands, items)
        weights = _weights(chosen, self.frequency, self.ev.isfinite(), self.reach)
        combos = _weights(chosen, self.reach)

        def by_action(values: Tensor, weights: Tensor) -> dict[str, float]:
            return dict(zip(self.actions, _mean(values, weights), strict=True))

        return {
            "reach": self.reach[chosen].sum().item(),
            "frequency": self.frequency[chosen].sum().item(),
            "equity": _mean(self.equity, weights),
            "ev": _mean(self.ev, weights),
            "strategy": by_action(self.strategy, weights),
            "strategy_by_combos": by_action(self.strategy, combos),
            "action_ev": by_action(self.action_ev, weights),
        }

    def rows(self) -> list[dict[str, Any]]:
        """One flat record for each hand, with None in place of NaN."""
        keys = ["reach", "frequency", "equity", "ev", *self.actions]
        keys += [f"ev {action}" for action in self.actions]
        columns = self.reach, self.frequency, self.equity, self.ev, self.strategy, self.action_ev
        return [
            {"hand": hand}
            | {k: None if math.isnan(v) else v for k, v in zip(keys, row, strict=True)}
            for hand, row in zip(self.hands, torch.column_stack(columns).tolist(), strict=True)
        ]

    def to_pandas(self) -> "DataFrame":
        """The `rows` as a table."""
        return _frame(self.rows())


@plain_methods
class Node:
    """A node of a solved spot. Its figures are plain numbers, without gradients."""

    def __init__(self, evaluation: Evaluation, place: Place) -> None:
        self._evaluation, self._place = evaluation, place
        node = place.node
        self.line = "/".join(place.line)
        self.board = place.board_name
        self.kind = node.kind  # "decision", "deal", "fold" or "showdown"
        self.player = node.player if node.kind == "decision" else None  # 0 is out of position
        self.pot = place.pot  # with this street's bets
        self.stacks = place.stacks
        self.actions = node.actions
        self.cards = place.next_cards
        self.unit = place.tree.spot.unit  # of its EVs
        self.shortcut = place.tree.shortcut
        self.by_combos = not is_separable(evaluation.game)  # as locked frequencies are counted

    def follow(self, line: Line) -> "Node":
        """The node after more actions and cards. Nodes of one walk share what is worked out."""
        return Node(self._evaluation, self._place.follow(line))

    @property
    @plain_modes
    def probability(self) -> float:
        """Of this line, with its cards."""
        return self._evaluation.share(self._place.node, self._place.board) / self._place.equal_deals

    def holdings(self, player: int | str | None = None) -> Holdings:
        """Of player 0 ("oop") or 1 ("ip"); by default, of the one who acts, or else of oop."""
        if player not in (None, 0, 1, *PLAYERS):
            raise unknown("player", player, ["0", "1", *PLAYERS])
        if isinstance(player, str):
            player = PLAYERS.index(player)
        player = (self.player or 0) if player is None else int(player)
        place, actions = self._place, self.actions if player == self.player else []
        hands, stored = place.hands(player)
        figures = torch.from_numpy(self._evaluation.at(player, place.node, place.board)[:, stored])
        reach, frequency, equity, ev = figures[:4]
        strategy, action_ev = figures[4 : 4 + len(actions)].T, figures[4 + len(actions) :].T
        names = [HANDS[hand] for hand in hands.tolist()]
        return Holdings(
            player, names, [*actions], reach, frequency, equity, ev, strategy, action_ev
        )

    def strategy(self, hands: str | None = None) -> dict[str, float]:
        """Action name -> probability, for the acting player's range or some `hands` of it."""
        if self.player is None:
            raise InputError(f"No player acts {self._place.where}. Follow a line to a decision.")
        place = self._place
        held, stored = place.hands(self.player)
        figures = self._evaluation.play_at(place.node, place.board)[:, stored]
        reach, met, strategy = figures[0], figures[1], figures[2:].T
        chosen = _chosen([HANDS[hand] for hand in held.tolist()], hands)
        weights = _weights(chosen, reach * met, met > 0, reach)
        return dict(zip(self.actions, _mean(strategy, weights), strict=True))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write both players' hands at this node to a .csv or a .json file."""
        text = io.StringIO()
        if (suffix := Path(path).suffix.lower()) == ".json":
            keys = "line", "board", "kind", "player", "pot", "stacks", "actions", "probability"
            facts = {key: getattr(self, key) for key in keys}
            header = {"format": "torchcfr-holdem-node", "version": EXPORT_VERSION}
            rows = {who: self.holdings(who).rows() for who in PLAYERS}
            json.dump(header | facts | rows, text, indent=1)
        elif suffix == ".csv":
            records = self._records()
            writer = csv.DictWriter(text, list({key: None for row in records for key in row}))
            writer.writeheader()
            writer.writerows(records)
        else:
            raise InputError(f"Cannot export a node as {os.fspath(path)!r}. Use .csv or .json.")
        with atomic_write(path) as file:
            file.write(text.getvalue().encode())

    def to_pandas(self) -> "DataFrame":
        """Both players' hands at this node, with the columns of an exported .csv."""
        return _frame(self._records())

    def _records(self) -> list[dict[str, Any]]:
        return [{"player": who} | row for who in PLAYERS for row in self.holdings(who).rows()]

    def _repr_html_(self) -> str:
        return str(plain_modes(show_node)(self))

    def __repr__(self) -> str:
        ahead = self.kind
        if self.player is not None:
            ahead = f"{PLAYERS[self.player]} to {', '.join(self.actions)}"
        return f"Node({self.line!r}, board {self.board or None}, pot {self.pot}, {ahead})"


def _chosen(hands: list[str], items: str | None) -> Tensor:
    """[H] whether each hand is among the `items`, which by default are all."""
    chosen = torch.ones(len(hands), dtype=torch.bool)
    if items is not None:
        names = {HANDS[hand] for hand in np.flatnonzero(select(items, "the hands"))}
        chosen = torch.tensor([hand in names for hand in hands], dtype=torch.bool)
    if not chosen.any():
        raise InputError(f"This player has no hand in {items!r} here. Choose from `hands`.")
    return chosen


def _weights(chosen: Tensor, *options: Tensor) -> Tensor:
    """[H] the first option that weighs some `chosen` hand, or else equal weights for those.

    Hands that never get here still have a strategy.
    """
    return next(filter(torch.any, (own * chosen for own in options)), chosen).double()


def _mean(values: Tensor, weights: Tensor) -> Any:
    used = weights > 0
    return (weights[used] @ values[used] / weights.sum()).tolist()


def _frame(records: list[dict[str, Any]]) -> "DataFrame":
    return data_frame(records, {key for row in records for key in row} - {"player", "hand"})


def show_node(node: Node) -> Markup:
    held = node.holdings()
    who, whole, colours = PLAYERS[held.player], held.average(), _colours(held.actions)
    figures = f"equity {whole['equity']:.1%}, EV {_chips(whole['ev'])}"
    shares = {"frequency": "strategy"}
    if node.by_combos:
        shares = {"with card removal": "strategy", "of combos": "strategy_by_combos"}
    actions = [
        (
            tag("span", tag("span", "■ ", style=f"color:{colour}"), action),
            *(f"{whole[key][action]:.1%}" for key in shares.values()),
            _chips(whole["action_ev"][action]),
        )
        for action, colour in zip(held.actions, colours, strict=False)
    ]
    return card(
        f"{node.board or 'Preflop'}: {node.line or 'root'}",
        facts(
            {
                "next": node.kind if node.player is None else f"{who} acts",
                **({"a smaller game": node.shortcut} if node.shortcut else {}),
                "pot": f"{node.pot:,}",
                "stacks": ", ".join(f"{stack:,}" for stack in node.stacks),
                f"{who}'s range": figures if math.isfinite(whole["ev"]) else "never reached",
            }
        ),
        *([table(("action", *shares, "EV"), actions)] if actions else []),
        tag("div", *_cells(node.board, held, colours), style=GRID),
        note("Height: reach. Width: strategy. Suited hands are above the diagonal."),
    )


def class_figures(board: str, held: Holdings) -> dict[str, dict[str, Any]]:
    """The `average` of each class that is held, and the share of its combinations, "filled"."""
    allowed = unblocked(parse_cards(board))
    classes = {HANDS[hand]: hand_class(hand) for hand in np.flatnonzero(allowed).tolist()}
    combos = Counter(classes.values())
    means = {name: held.average(name) for name in {classes[hand] for hand in held.hands}}
    return {name: mean | {"filled": mean["reach"] / combos[name]} for name, mean in means.items()}


def _cells(board: str, held: Holdings, colours: list[str]) -> list[Markup]:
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
