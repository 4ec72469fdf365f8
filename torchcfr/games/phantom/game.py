"""The kind of game that a phantom board makes."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import torch

from torchcfr.core.game import Game
from torchcfr.games.phantom.board import BOARDS, Board
from torchcfr.games.phantom.codes import Tables
from torchcfr.games.phantom.guide import PhantomGuide
from torchcfr.games.phantom.labels import PhantomLabels
from torchcfr.games.phantom.payoff import BoardArrays, PhantomPayoff


class PhantomGame(Game):
    kind = "phantom"

    payoff: PhantomPayoff
    labels: tuple[PhantomLabels, PhantomLabels]

    @classmethod
    def build(cls, board: Board, name: str, openspiel: str, cut: int | None = None) -> Self:
        """The `cut` decides the order of sequences and the speed of products, not their results."""
        payoffs = torch.tensor([1, 0, -1], dtype=torch.float64)
        layout = BoardArrays.of(board, _usual_cut(board) if cut is None else cut)
        _ = layout.factors  # now, so that a solve's seconds do not count them
        return cls._assemble(name, openspiel, PhantomPayoff(layout, payoffs))

    @classmethod
    def _assemble(cls, name: str, openspiel: str, payoff: PhantomPayoff) -> Self:
        first, second = payoff.layout.players
        labels = PhantomLabels(first), PhantomLabels(second)
        return cls(name, (first.treeplex, second.treeplex), payoff, labels, openspiel=openspiel)

    @property
    def board(self) -> Board:
        return self.labels[0].infosets.board

    @property
    def num_histories(self) -> int:
        return self.board.num_histories

    @property
    def num_actions(self) -> int:
        return self.board.cells

    def features(self, player: int, infosets: slice = slice(None)) -> np.ndarray:
        from torchcfr.games.phantom.episodes import features_of

        chosen, tables = self.labels[player].infosets.codes[infosets], Tables.of(self.board)
        return features_of(tables, chosen)

    def openspiel_states(self, player: int, infosets: slice) -> Iterator[tuple[int, Any]]:
        spiel = self.to_openspiel()
        for row, infoset in enumerate(range(self.treeplexes[player].num_infosets)[infosets]):
            state = spiel.new_initial_state()
            for action in self.labels[player].history(infoset):
                state.apply_action(action)
            yield row, state

    def guide(self, solution: Any) -> PhantomGuide:
        return PhantomGuide(self, solution)

    def differences(self, old: Game) -> list[str]:
        if isinstance(old, PhantomGame) and old.board != self.board:
            return [f"it was {old.name}, not {self.name}"]
        if not (found := super().differences(old)) and not self.has_layout_of(old):
            return [f"{old.name} was built another way, with another max_histories"]
        return found

    def to_data(self) -> dict[str, Any]:
        board = self.board
        return {
            "kind": self.kind,
            "version": 2,
            "openspiel": self.openspiel,
            "board": [board.name, board.rows, board.columns, board.abrupt],
            "cut": self.payoff.layout.cut,
            "payoffs": self.payoff.payoffs,
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        name, *rules = data["board"]
        board = BOARDS[name](*rules)
        if data["cut"] != _usual_cut(board):  # another may take more memory than there is
            raise ValueError(f"its sequences are ordered by a cut after {data['cut']} turns")
        payoff = PhantomPayoff(
            BoardArrays.of(board, data["cut"]), torch.from_numpy(data["payoffs"])
        )
        return cls._assemble(data["name"], data["openspiel"], payoff)


def _usual_cut(board: Board) -> int:
    """A later cut has longer and fewer rows, and more openings. Saved files depend on this one."""
    return board.cells - (1 if board.abrupt else 3)
