"""The default network of a built poker.

Shapes: n rows, V players whose tensors a row has, F features of each, D decisions, O outputs.
"""

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, linear

from torchcfr.deep.networks import mlp
from torchcfr.deep.poker.tensors import PokerTensors
from torchcfr.errors import InputError
from torchcfr.games.poker.classes import FULL
from torchcfr.games.poker.game import Poker

EXAMPLES = 4096  # classes from which the mean features are taken


class PokerNetwork(nn.Module):
    """An MLP reads the class of the cards, and each line of betting has its own last layer.

    So it plays alike after an exchange of suits, and one pass over a hand serves all decisions.
    """

    mean: Tensor

    def __init__(
        self, tensors: PokerTensors, views: int, outputs: int, hidden: Sequence[int]
    ) -> None:
        super().__init__()
        self.tensors, self.views, table = tensors, views, tensors.classes.features
        examples = torch.tensor(table[:: 1 + len(table) // EXAMPLES])
        self.register_buffer("mean", examples.to(torch.get_default_dtype()).mean(0))
        self.cards = nn.Sequential(*[*mlp(views * table.shape[1], 1, hidden).children()][:-1])
        width = hidden[-1] if hidden else views * table.shape[1]
        self.weight = nn.Parameter(torch.zeros(len(tensors.lines.hashes), outputs, width))
        self.bias = nn.Parameter(torch.zeros(len(tensors.lines.hashes), outputs))

    def forward(self, features: Tensor) -> Tensor:
        """OpenSpiel's tensors [..., V × F] -> [..., O], or `class_rows` [n, 2] -> [n, D, O]."""
        given, device = features.numpy(force=True), self.weight.device
        if features.shape[1:] == (2,):
            lines = self.tensors.lines.of_node[self.tensors.decisions[given[0, 1]]]
            weight, bias = (own[lines].transpose(0, 1) for own in (self.weight, self.bias))
            outputs = linear(self._read(given[:, 0]), weight.flatten(0, 1), bias.flatten())
            # With the decisions side by side in memory, sums over the actions are vectorised.
            return outputs.unflatten(1, bias.shape).mT
        if features.shape[-1] != (width := self.views * self.tensors.width):
            raise InputError(f"This network reads {width} features. Give it its own poker's.")
        classes, lines = self.tensors.read(given.reshape(-1, self.tensors.width))
        index = torch.from_numpy(lines[:: self.views]).to(device)
        weight = embedding(index, self.weight.flatten(1)).unflatten(1, self.weight.shape[1:])
        outputs = (weight * self._read(classes)[:, None]).sum(2) + embedding(index, self.bias)
        return outputs.view(*features.shape[:-1], outputs.shape[1])

    def _read(self, classes: np.ndarray) -> Tensor:
        rows = torch.from_numpy(self.tensors.classes.features.take(classes, 0)).to(self.mean)
        return self.cards(rows.sub_(self.mean).div_(FULL).view(-1, self.views * rows.shape[1]))


def is_poker_network(network: object, game: Poker) -> TypeGuard[PokerNetwork]:
    """Whether `network` is a `PokerNetwork` of this very game. Even a subgame has other classes."""
    return type(network) is PokerNetwork and network.tensors.fits(game)


def class_rows(classes: np.ndarray, player: int) -> Tensor:
    """[n, 2] the input that asks about `classes` [n] at all of one player's decisions."""
    return torch.from_numpy(np.column_stack([classes, np.full(len(classes), player)]))
