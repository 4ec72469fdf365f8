"""The phantom kind of game, and recognising the OpenSpiel games that it stands for."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch

from torchcfr.core.game import Game
from torchcfr.games.phantom.board import BOARDS, Board, Hex, board_of
from torchcfr.games.phantom.codes import Tables
from torchcfr.games.phantom.guide import PhantomGuide
from torchcfr.games.phantom.infosets import PhantomLabels
from torchcfr.games.phantom.payoff import BoardArrays, PhantomPayoff
from torchcfr.games.presets import family_of

# The 3×3 boards have twenty times as many, which no machine lists. All others have fewer.
EVER_LISTED = 10**9


class PhantomGame(Game):
    kind = "phantom"
    guide_class = PhantomGuide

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


def unlisted_board(source: Any, max_histories: int) -> tuple[Board, Any] | None:
    """The board and the `pyspiel.Game` of what `load_phantom` builds, without that work."""
    if family_of(source) not in BOARDS:
        return None
    from torchcfr.games.openspiel.opening import open_game

    if (board := board_of(spiel := open_game(source))) is None:
        return None
    # A list follows OpenSpiel's strings. In classical Dark Hex they tell how often the opponent
    # has failed, which the rules hide, so that list would be another game.
    listable = board.abrupt or not isinstance(board, Hex)
    if listable and board.num_histories <= min(max_histories, EVER_LISTED):
        return None
    return board, spiel


def load_phantom(source: Any, max_histories: int) -> PhantomGame | None:
    """The game of a preset, string or `pyspiel.Game`; None if it is another, or can be listed."""
    if (found := unlisted_board(source, max_histories)) is None:
        return None
    board, spiel = found
    game = PhantomGame.build(board, str(source), str(spiel))
    return game if isinstance(source, str) else replace(game, pyspiel_game=spiel)
