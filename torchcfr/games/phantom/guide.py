"""The pages of a phantom game: each has the board as its player knows it."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcfr.games.guides import Ending, Hand, InfosetGuide, Page
from torchcfr.games.guides.base import plain
from torchcfr.games.phantom.board import STONES, Hex

if TYPE_CHECKING:
    from torchcfr.games.phantom.game import PhantomGame


class PhantomGuide(InfosetGuide):
    game: "PhantomGame"
    has_rules = True

    def facts(self) -> dict[str, Any]:
        board = self.game.board
        tries = " ".join(board.action_name(0, cell) for cell in range(min(board.cells, 2)))
        return super().facts() | {
            "search": f"Any infoset is found by its whole name, or by its tries, as in {tries}."
        }

    def portrait(self, player: int, infoset: int, name: str) -> Page:
        board, actions = self.game.board, iter(range(self.game.board.cells))
        view = name.replace("\n", "")[: board.cells]
        tries = [
            board.action_name(player, cell) + " (taken)" * (view[cell] != STONES[player])
            for cell in _cells(name)
        ]
        cells = [next(actions) if sign == "." else sign for sign in view]
        return {"title": " ".join(tries) or "No try yet", "board": self._board(cells)}

    def seats(self) -> list[str]:
        return [f"{name} ({stone})" for name, stone in zip(super().seats(), STONES, strict=True)]

    def play_out(self, hand: Hand) -> Ending:
        board, player = self.game.board, 0
        infosets, tried, stones = np.zeros((3, 2, 1), np.int64)  # each player's; sets are masks
        while not board.is_over(stones)[0]:
            labels, infoset = self.game.labels[player], infosets[player].item()
            cell = labels.action_ids(infoset)[hand.decide(self.turn(player, infoset))]
            fails = bool(stones[1 - player] >> cell & 1)
            infosets[player] = labels.infosets.step(infosets[player], tried[player], cell, fails)[1]
            tried[player] |= 1 << cell
            stones[player] |= (not fails) << cell
            player = player if fails and not board.abrupt else 1 - player
        won, lost = board.wins[[0, 1], stones[:, 0]].tolist()
        first = self.game.payoff.payoffs[1 - won + lost].item()
        marks = [
            "".join(STONES[owner] for owner in (0, 1) if stones[owner] >> cell & 1)
            for cell in range(board.cells)
        ]
        sight = {"title": "The whole board", "board": self._board(marks)}
        return Ending(self.payoff_of(hand.seat, first), sight)

    def find(self, text: str) -> list[tuple[str, int]]:
        """By a name, whose lines may be run together, or by the names of all the tries."""
        board, found = self.game.board, []
        view = re.match(f"[.xo]{{{board.cells}}}", "".join(text.split()))
        for player, labels in enumerate(self.game.labels):
            cells = {board.action_name(player, cell): cell for cell in range(board.cells)}
            words = text.lower().replace("(taken)", "").split()
            if view and f"{1 - player}," not in text:
                found += [
                    (f"{player}.{infoset}", player)
                    for infoset in self._after(player, _cells(text))
                    if labels.name(infoset).replace("\n", "").startswith(view[0])
                ]
            elif words and all(word in cells for word in words):
                infosets = self._after(player, [cells[word] for word in words])
                infosets.sort(key=lambda infoset: self._title(player, infoset) != plain(text))
                found += [(f"{player}.{infoset}", player) for infoset in infosets]
        return found

    def _board(self, cells: Sequence[int | str]) -> Page:
        board = self.game.board
        return {"columns": board.columns, "hexagonal": isinstance(board, Hex), "cells": cells}

    def _title(self, player: int, infoset: int) -> str:
        name = self.game.labels[player].name(infoset)
        return plain(self.portrait(player, infoset, name)["title"])

    def _after(self, player: int, cells: list[int]) -> list[int]:
        """The infosets after these tries, whichever of them failed; the likeliest first."""
        infosets, tried = np.zeros(1, np.int64), 0
        for cell in cells:
            if cell >= self.game.board.cells or tried >> cell & 1 or not len(infosets):
                return []
            step, masks = self.game.labels[player].infosets.step, np.full_like(infosets, tried)
            after = np.concatenate([step(infosets, masks, cell, f)[1] for f in (False, True)])
            infosets, tried = after[after >= 0].astype(np.int64), tried | 1 << cell
        return self.by_reach(player, infosets)


def _cells(name: str) -> list[int]:
    """Those that a name lists as tried."""
    return [int(cell) for cell in re.findall(r",([0-9])", name)]
