"""Exact scores of a strategy that a function computes, a few boards at a time.

Shapes: W columns of a round, D decisions of one player's, A distinct actions, F features.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.memory import require_memory
from torchcfr._util.precision import plain_methods
from torchcfr.core.game import Game
from torchcfr.core.policy import Policy
from torchcfr.core.state import Scores
from torchcfr.core.treeplex import CPU
from torchcfr.deep.networks import Network, Rows, network_strategy, softmax
from torchcfr.deep.poker.network import class_rows, is_poker_network
from torchcfr.deep.poker.tensors import PokerTensors
from torchcfr.errors import InputError
from torchcfr.games.poker.game import Poker
from torchcfr.games.poker.labels import spell
from torchcfr.games.poker.rounds import Round, Strategy, best_responses, rounds_of

MOST_EXPANDED = 5 * 10**7  # sequences of a poker that `Bridge` expands, with its suits told apart
# Guesses, until a score has been timed: with one pass for each class, and one for each infoset.
CLASS_RATE, INFOSET_RATE = 2e7, 4e6  # sequences a second


@plain_methods
@dataclass(frozen=True)
class ChunkedPlay:
    """A strategy of both players that is never held whole, unless its `policy` is asked for."""

    game: Poker
    strategy: Strategy
    symmetric: bool  # whether it is known to play alike after an exchange of suits
    rate: float = INFOSET_RATE

    @classmethod
    def by_class(
        cls,
        game: Poker,
        tensors: PokerTensors,
        play: Callable[[int, Rows], Tensor],
        device: torch.device = CPU,
    ) -> Self:
        """For a `play` that runs a `PokerNetwork`, which reads `class_rows` as its features."""

        def strategy(player: int, round_: Round) -> np.ndarray:
            shares = play(player, rows_of(tensors, player, tensors.classes.of(round_), device))
            if not shares.sum().isfinite():
                raise InputError(
                    "The network's strategy is not finite. Lower the learning rate, or check the "
                    "network for NaN."
                )
            return on_round(tensors, player, round_, shares)

        return cls(game, strategy, True, CLASS_RATE)

    @classmethod
    def of_networks(cls, game: Poker, networks: Sequence[Network], output: str) -> Self:
        """From a network for each player. Only a `PokerNetwork` is known to ignore the suits."""
        known = [network.tensors for network in networks if is_poker_network(network, game)]
        own = len(known) == len(networks)
        tensors = known[0] if own else PokerTensors(game.arrangement)

        def strategy(player: int, round_: Round) -> np.ndarray:
            def name(number: int, column: int) -> str:
                node, board = tensors.nodes[number], round_.boards.cards[round_.board[column]]
                return spell(round_.tree, node, round_.hands[column].tolist(), board.tolist())

            shares = np.empty(
                (len(nodes := tensors.on(player, round_)), tensors.actions, round_.width)
            )
            for row, number, table in zip(shares, nodes, tensors.each(player, round_), strict=True):
                features, legal = torch.from_numpy(table), torch.from_numpy(tensors.legal[number])
                named = partial(name, number)
                row[:] = network_strategy(networks[player], features, legal, output, named).T
            return shares

        if own and output == "logits":
            return cls.by_class(game, tensors, partial(_softmax, networks))
        return cls(game, strategy, own)

    @property
    def seconds(self) -> float:
        """A guess at the time that `scores` takes."""
        return self._sequences / self.rate

    @torch.no_grad()
    def scores(self) -> Scores:
        """The exact scores, in float64 whatever the precision of the strategy."""
        shares, meeting = self.game.to("cpu", torch.float64).payoff.deal()
        weights, tree = [own.numpy(force=True) for own in shares], self.game.arrangement
        value, best = best_responses(tree, weights, self._normalized, self.symmetric)
        figures = (torch.tensor(own / meeting.item(), dtype=torch.float64) for own in (value, best))
        return Scores(*(own.to(self.game.device) for own in figures))

    @torch.no_grad()
    def policy(self) -> Policy:
        needed = self.game.dtype.itemsize * self._sequences
        remedy = "Use the trainer's scores, action_probabilities or networks."
        require_memory(needed, CPU, f"A table of this play in {self.game.name}", remedy)
        game = self.game if self.symmetric else self.game.without_symmetry()
        tree = game.arrangement
        tables = [torch.ones(n, dtype=game.dtype) for n in game.payoff.shape]
        for first, round_ in rounds_of(tree):
            for player, table in enumerate(tables):
                both = zip(round_.decisions(player), self._normalized(player, round_), strict=True)
                for node, shares in both:
                    end = tree.offsets[node] + len(node.children) * tree.side(node).width
                    block = table[tree.offsets[node] : end].numpy().reshape(len(node.children), -1)
                    block[:, first : first + round_.width] = shares[[c.move for c in node.children]]
        return Policy(game, tuple(table.to(game.device) for table in tables))

    @property
    def _sequences(self) -> int:
        """About how many sequences the strategy is computed for."""
        copies = 1 if self.symmetric else len(self.game.payoff.layout.symmetries)
        return sum(self.game.payoff.shape) * copies

    def _normalized(self, player: int, round_: Round) -> np.ndarray:
        shares = self.strategy(player, round_).astype(float, order="C", copy=False)
        shares /= shares.sum(1, keepdims=True)
        return shares


def large_poker(game: Game) -> Poker | None:
    """The game, if it is a poker that is too large to hold with its suits told apart."""
    if not isinstance(game, Poker) or any(treeplex.constrained for treeplex in game.treeplexes):
        return None
    expanded = sum(game.payoff.shape) * len(game.payoff.layout.symmetries)
    return game if game.has_symmetry and expanded > MOST_EXPANDED else None


def rows_of(tensors: PokerTensors, player: int, classes: np.ndarray, device: torch.device) -> Rows:
    """The "features" [W, 2] that ask a `PokerNetwork` about the `classes`, and "legal" [D, A]."""
    legal = torch.from_numpy(np.asfortranarray(tensors.legal[tensors.decisions[player]]))
    return {"features": class_rows(classes, player), "legal": legal.to(device)}


def on_round(tensors: PokerTensors, player: int, round_: Round, shares: Tensor) -> np.ndarray:
    """[W, all decisions, A] -> [D, A, W] the strategy at the round's own decisions."""
    own = shares[:, tensors.span(player, round_)].permute(1, 2, 0)
    return np.ascontiguousarray(own.numpy(force=True))


def _softmax(networks: Sequence[Network], player: int, rows: Rows) -> Tensor:
    return softmax(networks[player](rows["features"]).cpu(), rows["legal"])
