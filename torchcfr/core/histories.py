"""Terminals and chance nodes by name, and new numbers for them.

A node's name is its history: the tuple of the names of the actions that lead to it.
"""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.inputs import as_name, distribution, overwrite, real_tensor
from torchcfr.core.payoffs import Payoff
from torchcfr.core.payoffs.terminal import TerminalPayoff, Wiring
from torchcfr.core.tree import CHANCE, Tree
from torchcfr.errors import InputError, common_batch, unknown

History = tuple[str, ...]
Part = tuple[str, Tensor]  # a name for errors, and a payoff [..., 1] or chance's [..., outcomes]

_brief = reprlib.Repr()
_brief.maxtuple, _brief.maxstring = 16, 60
brief = _brief.repr  # a history or a name for a message, cut short if it is long


class Terminals(ABC):
    """Users see the terminals from left to right, whatever their positions in a payoff."""

    shape: tuple[int, ...]  # of all payoffs at once, without a batch
    positions: np.ndarray  # [T] of the terminals from left to right

    @abstractmethod
    def histories(self) -> list[History]: ...

    @abstractmethod
    def find(self, history: History) -> int:
        """The position of a terminal."""

    def listed(self, payoffs: Tensor) -> Tensor:
        """[..., T] by position -> [..., *shape] from left to right."""
        return payoffs[..., self.positions].unflatten(-1, self.shape)

    def replace_payoffs(self, current: Tensor, new: Any) -> Tensor:
        """`current` [..., T] after `Game.replace(payoffs=new)`."""
        if callable(new):
            olds = current[..., self.positions].unbind(-1)
            terminals = zip(self.positions.tolist(), self.histories(), olds, strict=True)
            return overwrite(current, {at: _part(h, new(h, old)) for at, h, old in terminals})
        if isinstance(new, Mapping):
            named = ((_as_history(key), value) for key, value in new.items())
            return overwrite(current, {self.find(h): _part(h, value) for h, value in named})
        payoffs = real_tensor(new, "The payoff")
        if payoffs.shape[-len(self.shape) :] != self.shape or payoffs.numel() == 0:
            raise InputError(
                f"The payoffs have shape {list(payoffs.shape)}. Give shape "
                f"[..., {', '.join(map(str, self.shape))}] like game.terminal_payoffs(), "
                "{history: payoff}, or a function of a history and its payoff."
            )
        return payoffs.flatten(-len(self.shape))[..., np.argsort(self.positions)].to(current)


class MatrixTerminals(Terminals):
    def __init__(self, rows: list[str], columns: list[str]) -> None:
        self.rows, self.columns = rows, columns
        self.shape = len(rows), len(columns)
        self.positions = np.arange(len(rows) * len(columns))

    def histories(self) -> list[History]:
        return list(product(self.rows, self.columns))

    def find(self, history: History) -> int:
        if len(history) != 2:
            raise InputError(f"{brief(history)} names no payoff. Give (row, column).")
        row, column = _branch(self.rows, history, 0), _branch(self.columns, history, 1)
        return row * len(self.columns) + column


class TreeTerminals(Terminals):
    def __init__(self, tree: Tree) -> None:
        self.tree, self.shape = tree, tree.terminals.shape

    @cached_property
    def positions(self) -> np.ndarray:  # type: ignore[override]
        tree, below = self.tree, (self.tree.move < 0).astype(np.int64)
        for nodes in tree.generations[:0:-1]:
            np.add.at(below, tree.parent[nodes], below[nodes])
        running, to_the_left = below.cumsum() - below, np.zeros_like(below)
        for nodes in tree.generations[1:]:
            above = tree.parent[nodes]
            under_siblings = running[nodes] - running[tree.first_child[above]]
            to_the_left[nodes] = to_the_left[above] + under_siblings
        return np.argsort(to_the_left[tree.terminals])

    def histories(self) -> list[History]:
        return [self.tree.history(node) for node in self.tree.terminals[self.positions]]

    def find(self, history: History) -> int:
        if self.tree.move[node := self._node(history)] >= 0:
            raise InputError(
                f"The game goes on after {brief(history)}. Name one of game.terminal_histories()."
            )
        return int(np.searchsorted(self.tree.terminals, node))

    def lotteries(self) -> Iterator[tuple[History, list[str], int]]:
        """Each chance node's history, its outcomes, and the first one's place among the edges."""
        for node in np.flatnonzero(self._is_chance).tolist():
            yield self.tree.history(node), self._actions(node), self._first_chance_edge(node)

    def replace_chance(self, current: Tensor, new: Any) -> Tensor:
        """`current` [..., C] after `Game.replace(chance=new)`."""
        if not isinstance(new, Mapping):
            raise InputError(
                f"chance is a {type(new).__name__}. Give {{history: probabilities}}, like "
                "game.chance_probabilities(); the root's history is ()."
            )
        parts = {}
        for key, value in new.items():
            name = brief(history := _as_history(key))
            if not self._is_chance[node := self._node(history)]:
                raise InputError(
                    f"Chance does not move after {name}. Name one of game.chance_probabilities()."
                )
            shares = distribution(value, self._actions(node), f"after {name}")
            parts[self._first_chance_edge(node)] = name, shares
        return overwrite(current, parts)

    def operator(self, payoff: Payoff, node_sequences: np.ndarray) -> TerminalPayoff:
        """The tree's `payoff` in the form that keeps the terminals apart."""
        if isinstance(payoff, TerminalPayoff):
            return payoff
        tree, width = self.tree, payoff.shape[1]
        first, second = node_sequences[:, tree.terminals]
        positions, entries = np.unique(first * width + second, return_inverse=True)
        rows, columns = map(torch.from_numpy, np.divmod(positions, width))

        is_draw = np.append(True, self._is_chance[tree.parent[1:]])
        above = np.where(is_draw, np.arange(len(is_draw)), tree.parent)
        while not is_draw[above].all():
            above = above[above]
        last_draws, draws = (is_draw.cumsum() - 1)[above], np.flatnonzero(is_draw)[1:]
        earlier = np.append(0, last_draws[tree.parent[draws]])
        edges = np.searchsorted(self._chance_edges, tree.edge[draws])

        payoffs, probabilities = (
            torch.as_tensor(array, dtype=payoff.dtype, device=payoff.device)
            for array in (tree.utility[tree.terminals], tree.probability[self._chance_edges])
        )
        wiring = Wiring(entries, last_draws[tree.terminals], earlier, edges)
        inputs = {"payoffs": payoffs, "probabilities": probabilities, "wiring": wiring}
        blank = TerminalPayoff(rows, columns, torch.empty(0), payoff.shape, **inputs)  # type: ignore[arg-type]
        return blank.of(payoffs, probabilities)

    def tree_of(self, payoff: Payoff) -> Tree:
        """The tree with the numbers of `payoff`, for those who sample it."""
        if not isinstance(payoff, TerminalPayoff):
            return self.tree
        if payoff.batch_shape:
            raise InputError("This is a batch of games, and a tree holds one. Give one at a time.")
        utility, probability = self.tree.utility.copy(), self.tree.probability.copy()
        utility[self.tree.terminals] = payoff.payoffs.numpy(force=True)
        probability[self._chance_edges] = payoff.probabilities.numpy(force=True)
        return replace(self.tree, utility=utility, probability=probability)

    def replace(self, old: TerminalPayoff, payoffs: Any, chance: Any) -> TerminalPayoff:
        payoffs = old.payoffs if payoffs is None else self.replace_payoffs(old.payoffs, payoffs)
        shares = self.replace_chance(old.probabilities, {} if chance is None else chance)
        return _of(old, payoffs, shares)

    def replace_nodes(self, old: TerminalPayoff, parts: Mapping[int, Part]) -> TerminalPayoff:
        """`replace` by the nodes' numbers, which unlike histories do not grow with the depth."""
        payoffs, chance = {}, {}
        for node, part in parts.items():
            if self._is_chance[node]:
                chance[self._first_chance_edge(node)] = part
            else:
                payoffs[int(np.searchsorted(self.tree.terminals, node))] = part
        return _of(old, overwrite(old.payoffs, payoffs), overwrite(old.probabilities, chance))

    @cached_property
    def _is_chance(self) -> np.ndarray:
        """[N]"""
        return np.append(self.tree.player == CHANCE, False)[self.tree.move]

    @cached_property
    def _chance_edges(self) -> np.ndarray:
        """[C]"""
        return np.flatnonzero((self.tree.player == CHANCE).repeat(self.tree.num_actions))

    def _first_chance_edge(self, node: int) -> int:
        return int(np.searchsorted(self._chance_edges, self.tree.first_edge[self.tree.move[node]]))

    def _actions(self, node: int) -> list[str]:
        move, first = self.tree.move[node], self.tree.first_edge
        return list(self.tree.action_names[first[move] : first[move + 1]])

    def _node(self, history: History) -> int:
        node = 0
        for depth in range(len(history)):
            if self.tree.move[node] < 0:
                ended = brief(history[:depth])
                raise InputError(f"The game is over after {ended}. Leave out the later actions.")
            node = self.tree.first_child[node] + _branch(self._actions(node), history, depth)
        return node


def _of(old: TerminalPayoff, payoffs: Tensor, shares: Tensor) -> TerminalPayoff:
    common_batch({"payoffs": payoffs.shape[:-1], "chance": shares.shape[:-1]})
    return old.of(payoffs, shares)


def _as_history(key: Any) -> History:
    return tuple(map(as_name, key if isinstance(key, tuple) else (key,)))


def _part(history: History, payoff: Any) -> Part:
    name = brief(history)
    return name, real_tensor(payoff, f"The payoff after {name}")[..., None]


def _branch(actions: list[str], history: History, depth: int) -> int:
    if history[depth] not in actions:
        error = unknown(f"action (after {brief(history[:depth])})", history[depth], actions)
        raise InputError(f"{error} A history is a tuple of action names.")
    return actions.index(history[depth])
