"""Games in normal form."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import product
from operator import getitem
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchcfr._util.inputs import real_tensor
from torchcfr._util.precision import plain_modes
from torchcfr._util.transforms import plain_numbers, plain_tensors, varies
from torchcfr.core.game import Game
from torchcfr.core.histories import History, Terminals, branch, brief, each_payoff
from torchcfr.core.labels import ListedLabels
from torchcfr.core.payoffs import DensePayoff, MultilinearPayoff, Payoff, Reaches
from torchcfr.core.tree import constant_sum, distinct
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError
from torchcfr.games.guides import Ending, Hand, InfosetGuide


class MatrixGuide(InfosetGuide):
    """Plays a matrix game in the explorer: each player picks once."""

    has_rules = True

    def play_out(self, hand: Hand) -> Ending:
        game, seat = self.game, hand.seat
        sequences = [1 + hand.decide(self.turn(player, 0)) for player in game.players]
        reaches = [torch.zeros(n, dtype=game.dtype, device=game.device) for n in game.payoff.shape]
        for reach, sequence in zip(reaches, sequences, strict=True):
            reach[[0, sequence]] = 1
        earned = game.payoff.utility(seat, reaches)[sequences[seat]].item()
        return Ending(earned + seat * game.constant_sum)


class MatrixGame(Game):
    """A game in normal form: each player has one infoset."""

    kind = "matrix"
    guide_class = MatrixGuide

    @property
    def num_histories(self) -> int:
        return 1 + int(np.cumprod(np.subtract(self.payoff.shape, 1)).sum())

    def counterfactual_reach(self, player: int, reaches: Reaches) -> Tensor:
        return torch.ones(1, dtype=self.dtype, device=self.device)

    def payoff_range(self) -> tuple[Tensor, Tensor] | None:
        return self._terminals().range() if self._is_array else None

    def to_data(self) -> dict[str, Any]:
        if not self._is_array:
            return super().to_data()
        names = [labels.actions(0) for labels in self.labels]
        utility = self.payoff.parameters[0].unflatten(-1, self._terminals().full_shape)
        data = {"kind": self.kind, "utility": utility}
        if self.zero_sum:
            return data | {"rows": names[0], "columns": names[1]}
        return data | {"actions": names, "version": 2}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        utility = torch.from_numpy(data["utility"])
        if "actions" in data:
            payoffs = real_tensor(utility, "The payoff")
            game = _build(payoffs, data["actions"], data["name"], zero_sum=False)
            return game.to(dtype=utility.dtype)
        names = {key: data[key] for key in ("rows", "columns", "name")}
        return matrix_game(utility, **names).to(dtype=utility.dtype)

    @property
    def _is_array(self) -> bool:
        """Whether the payoff is a table of numbers, and not an operator that a user put there."""
        return type(self.payoff) in (DensePayoff, MultilinearPayoff)

    def _terminals(self) -> Terminals:
        return MatrixTerminals(self) if self._is_array else super()._terminals()


class MatrixTerminals(Terminals):
    """The cells of a matrix game. A cell's history is each player's action."""

    def __init__(self, game: Game) -> None:
        self._game, self.payoff = game, game.payoff
        self.shape = tuple(size - 1 for size in game.payoff.shape)

    @cached_property
    def positions(self) -> np.ndarray:  # type: ignore[override]
        return np.arange(math.prod(self.shape))

    def histories(self) -> list[History]:
        return list(product(*(labels.actions(0) for labels in self._game.labels)))

    def find(self, history: History) -> int:
        if len(history) != len(self.shape):
            form = ", ".join(_infoset_names(len(self.shape)))
            raise InputError(f"{brief(history)} names no payoff. Give ({form}).")
        places = [branch(own.actions(0), history, p) for p, own in enumerate(self._game.labels)]
        return int(np.ravel_multi_index(places, self.shape))

    def replace(self, payoffs: Any, chance: Any) -> Payoff:
        if chance is not None and (not isinstance(chance, Mapping) or chance):
            name = self._game.name
            raise InputError(f"{name} is a matrix game, without chance. Replace its payoffs.")
        return self.payoff.with_parameters([self.replace_payoffs(payoffs)])


@plain_modes
def matrix_game(
    utility: Tensor | ArrayLike,
    *others: Tensor | ArrayLike,
    rows: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    actions: Sequence[Sequence[str] | None] | None = None,
    name: str = "matrix",
) -> Game:
    """The game in which the row player earns `utility` [..., rows, columns] from the other.

    The infosets are called "row", "column", "player 2" and so on.

    utility: a tensor, an array or nested lists. Lists or an array of shape [a, b, 2] may be a table
        of pairs, so such a batch must be a tensor.
    others: the payoffs of each further player. Then every array has an axis for each player.
    rows, columns: the names of two players' actions, which are otherwise numbered from 0.
    actions: instead, a list of names for each player.
    name: for titles and messages.

    >>> import torchcfr
    >>> game = matrix_game([[1, 0], [0, 3]], rows=["top", "bottom"])
    >>> round(torchcfr.solve(game, target=1e-9).strategy("row")["top"], 6)
    0.75
    """
    count = 1 + max(1, len(others))
    arrays = [real_tensor(array, "The payoff") for array in (utility, *others)]
    if len(shapes := {array.shape[-count:] for array in arrays}) > 1:
        listed = " and ".join(sorted(str(list(shape)) for shape in shapes))
        raise InputError(f"The players' payoffs have the shapes {listed}. Make them equal.")
    payoffs = each_payoff(arrays, "The payoff") if others else arrays[0][..., None]
    if payoffs.ndim <= count or payoffs.numel() == 0:
        axes = ", ".join(
            ["rows", "columns", *(f"{p}'s actions" for p in _infoset_names(count)[2:])]
        )
        raise InputError(
            f"The utility has shape {list(payoffs.shape[:-1])}. Give shape [..., {axes}]."
        )
    if actions is None:
        actions = [rows, columns, *[None] * (count - 2)]
    elif rows is not None or columns is not None or len(actions) != count:
        raise InputError(f"Give rows and columns, or else actions with {count} lists of names.")
    if not others and _may_be_profiles(utility, arrays[0].shape):
        *sizes, players = arrays[0].shape
        raise InputError(
            f"The utility of shape {[*sizes, players]} may be one game with {players} players' "
            f"payoffs in each cell, or a batch of games of {sizes[-1]} × {players}. For one game, "
            "give an array for each player: matrix_game(*np.moveaxis(utility, -1, 0)). For a "
            "batch, give a tensor: matrix_game(torch.tensor(utility, dtype=torch.float64))."
        )
    total = None if others else 0.0
    if others and not varies(payoffs):  # a gradient may lead away from a constant sum
        with plain_tensors():
            total = constant_sum(plain_numbers(payoffs).numpy(force=True))
    if total is None:
        return _build(payoffs, actions, str(name), zero_sum=False)
    game = _build(payoffs[..., 0].contiguous(), actions, str(name), zero_sum=True)
    return replace(game, constant_sum=total) if total else game


def _may_be_profiles(utility: Any, shape: torch.Size) -> bool:
    """Whether the last axis of `utility` could be the players' payoffs, and not their actions.

    A tensor is always a batch, and so is a list of tensors or arrays. More than two players are
    suspected only if the cells are tuples.
    """
    if isinstance(utility, Tensor) or not 2 <= shape[-1] == len(shape) - 1:
        return False
    if isinstance(utility, Sequence) and hasattr(utility[0], "shape"):
        return False
    return shape[-1] == 2 or isinstance(reduce(getitem, [0] * shape[-1], utility), tuple)


def _build(payoffs: Tensor, actions: Sequence[Any], name: str, zero_sum: bool) -> Game:
    """The game of `payoffs`: [..., rows, columns] if zero-sum, or else [..., *actions, players]."""
    count, device = len(actions), payoffs.device
    sizes = payoffs.shape[-2:] if zero_sum else payoffs.shape[-1 - count : -1]
    if zero_sum:
        payoff: Payoff = DensePayoff(payoffs)
    else:
        sequences = torch.as_tensor(1 + np.indices(sizes).reshape(count, -1), device=device)
        shape = tuple(1 + size for size in sizes)
        payoff = MultilinearPayoff(sequences, payoffs.flatten(-1 - count), shape)
    treeplexes = tuple(_simplex(size, device) for size in sizes)
    labels = tuple(map(_labels, _infoset_names(count), actions, sizes))
    return MatrixGame(name, treeplexes, payoff, labels, _checked=True)


def _infoset_names(count: int) -> list[str]:
    return ["row", "column", *(f"player {player}" for player in range(2, count))][:count]


def _simplex(actions: int, device: torch.device) -> Treeplex:
    return Treeplex(np.array([[0, actions, 1]]), partial(np.zeros, 1, np.int64), device=device)


def _labels(infoset: str, names: Sequence[str] | None, count: int) -> ListedLabels:
    if names is not None and len(names) != count:
        what = f"{infoset}s" if infoset in _infoset_names(2) else f"actions of {infoset}"
        raise InputError(f"There are {count} {what} but {len(names)} names. Give one for each.")
    texts = [str(name) for name in (range(count) if names is None else names)]
    return ListedLabels([infoset], [distinct(texts)])
