"""What both players hold, do and expect at one node of the public tree."""

import csv
import io
import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.files import atomic_write
from torchcfr.errors import InputError, unknown
from torchcfr.games.holdem.betting import BettingNode
from torchcfr.games.holdem.cards import CARDS, HANDS, PLAYERS, card_names
from torchcfr.games.holdem.places import Line, Place
from torchcfr.games.holdem.ranges import select
from torchcfr.games.holdem.reader import Reader

EXPORT_VERSION = 1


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
        """The figures of the whole range, or of some hands ("QQ+,AKs"), weighted by frequency."""
        chosen = torch.ones(len(self.hands), dtype=torch.bool)
        if items is not None:
            names = {HANDS[hand] for hand in np.flatnonzero(select(items, "the hands"))}
            chosen = torch.tensor([hand in names for hand in self.hands], dtype=torch.bool)
        if not chosen.any():
            raise InputError(f"This player has no hand in {items!r} here. Choose from `hands`.")
        # Hands that never get here still have a strategy.
        options = self.frequency * chosen, chosen & self.ev.isfinite(), chosen
        weights = next(option for option in options if option.any()).double()
        used = weights > 0

        def mean(values: Tensor) -> Any:
            return (weights[used] @ values[used] / weights.sum()).tolist()

        return {
            "reach": self.reach[chosen].sum().item(),
            "frequency": self.frequency[chosen].sum().item(),
            "equity": mean(self.equity),
            "ev": mean(self.ev),
            "strategy": dict(zip(self.actions, mean(self.strategy), strict=True)),
            "action_ev": dict(zip(self.actions, mean(self.action_ev), strict=True)),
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


class Node:
    """A node of a solved spot. Its figures are plain numbers, without gradients."""

    def __init__(self, reader: Reader, place: Place) -> None:
        self._reader, self._place = reader, place
        node, spot = place.node, place.tree.spot
        self.line = "/".join(place.line)
        self.board = card_names(place.cards)
        self.kind = node.kind  # "decision", "deal", "fold" or "showdown"
        self.player = node.player if node.kind == "decision" else None  # 0 is out of position
        self.pot = spot.exact(spot.pot + sum(node.spent))  # with this street's bets
        self.stacks = tuple(spot.exact(spot.stack - spent) for spent in node.spent)
        self.actions = node.actions
        dealt = node.kind == "deal"
        self.cards = [name for card, name in enumerate(CARDS) if dealt and card not in place.cards]
        self._board = place.tree.level(node), place.board

    def follow(self, line: Line) -> "Node":
        """The node after more actions and cards. Nodes of one walk share what is worked out."""
        return Node(self._reader, self._place.follow(line))

    @property
    def probability(self) -> float:
        """Of this line, with its cards."""
        pairs = float(self._reach(0) @ self._met(0)) / self._reader.pairs()
        first = len(self._place.tree.spot.cards)
        return pairs / math.prod(48 - cards for cards in range(first, len(self._place.cards)))

    def holdings(self, player: int | str | None = None) -> Holdings:
        """Of player 0 ("oop") or 1 ("ip"); by default, of the one who acts, or else of oop."""
        if player not in (None, 0, 1, *PLAYERS):
            raise unknown("player", player, ["0", "1", *PLAYERS])
        if isinstance(player, str):
            player = PLAYERS.index(player)
        player = (self.player or 0) if player is None else int(player)
        reader, node, (level, board) = self._reader, self._place.node, self._board
        hands, stored = self._place.hands(player)
        table, met = reader.table(player, level, board), self._met(player)
        sizes = table.pool(torch.ones_like(met)[None])
        chance = reader.tree.layout.streets[level].chances[board]

        def per_meeting(values: Tensor) -> Tensor:
            # One run-out stands for those like it, so hands that are alike share their sums.
            mean = table.spread(table.pool(values[..., None, :]) / sizes)[..., 0, :]
            return torch.where(met > 0, mean / chance / met, torch.nan)[..., stored]

        children: list[BettingNode] = node.children if player == self.player else []
        values = reader.values(player, level, board)
        evs = per_meeting(torch.cat([values[t] for t in (node, *children)]))
        evs += reader.tree.spot.pot / 2 + node.spent[player]
        advantage = reader.advantage(player, level, board, self._reach(1 - player))
        rows = [child.rows[player] for child in children]
        pairs = self._reach(player) * met
        return Holdings(
            player=player,
            hands=[HANDS[hand] for hand in hands],
            actions=[child.action for child in children],
            reach=self._reach(player)[stored],
            frequency=(pairs / pairs.sum()).nan_to_num()[stored],
            equity=(0.5 + per_meeting(advantage) / 2).clamp(0, 1),
            ev=evs[0],
            strategy=reader.play(player, level, board)[0][rows, 0][:, stored].T,
            action_ev=evs[1:].T,
        )

    def strategy(self, hands: str | None = None) -> dict[str, float]:
        """Action name -> probability, for the acting player's range or some `hands` of it."""
        if self.player is None:
            raise InputError(f"No player acts {self._place.where}. Follow a line to a decision.")
        return self.holdings().average(hands)["strategy"]

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write both players' hands at this node to a .csv or a .json file."""
        rows = {who: self.holdings(who).rows() for who in PLAYERS}
        text = io.StringIO()
        if (suffix := Path(path).suffix.lower()) == ".json":
            keys = "line", "board", "kind", "player", "pot", "stacks", "actions", "probability"
            facts = {key: getattr(self, key) for key in keys}
            header = {"format": "torchcfr-holdem-node", "version": EXPORT_VERSION}
            json.dump(header | facts | rows, text, indent=1)
        elif suffix == ".csv":
            records = [{"player": who} | row for who in PLAYERS for row in rows[who]]
            writer = csv.DictWriter(text, list({key: None for row in records for key in row}))
            writer.writeheader()
            writer.writerows(records)
        else:
            raise InputError(f"Cannot export a node as {os.fspath(path)!r}. Use .csv or .json.")
        with atomic_write(path) as file:
            file.write(text.getvalue().encode())

    def _reach(self, player: int) -> Tensor:
        return self._reader.play(player, *self._board)[1][self._place.node.rows[player], 0]

    def _met(self, player: int) -> Tensor:
        """[H] the opponent's reach that each hand can meet; 0 where it is but rounding."""
        reach = self._reach(1 - player)[None]
        met = self._reader.table(player, *self._board).matchups.met(reach)[0]
        return met * (met > 1e-12 * reach.sum())

    def __repr__(self) -> str:
        ahead = self.kind
        if self.player is not None:
            ahead = f"{PLAYERS[self.player]} to {', '.join(self.actions)}"
        return f"Node({self.line!r}, board {self.board}, pot {self.pot}, {ahead})"
