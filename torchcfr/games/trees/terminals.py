"""A tree's terminals and chance nodes by name, and the payoff operator that can take new numbers.

Shapes: N nodes, T terminals, C chance edges, D draws. A draw is a child of a chance node; draw 0 is
the root, which is certain.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfr._util.indexing import sum_into
from torchcfr._util.inputs import common_device, distribution, overwrite
from torchcfr.core.histories import History, Part, Terminals, as_history, branch, brief
from torchcfr.core.payoffs import MultilinearPayoff, Payoff, SparsePayoff
from torchcfr.core.tree import CHANCE, Tree
from torchcfr.errors import InputError, common_batch


class Draws(NamedTuple):
    """Which moves of chance lie on the way to each terminal."""

    last_draws: np.ndarray  # [T] the last draw before each terminal
    earlier_draws: np.ndarray  # [D] the last draw before each draw
    edges: np.ndarray  # [D - 1] the chance edge of each draw after the root

    def chance(self, probabilities: Tensor) -> Tensor:
        """[..., C] -> [..., T] the probability that chance plays toward each terminal."""
        index = partial(torch.as_tensor, device=probabilities.device)
        reach = pad(probabilities.index_select(-1, index(self.edges)), (1, 0), value=1.0)
        # Each round doubles the number of draws that a product covers. There is no division and
        # no logarithm, so a probability of 0 has a gradient like any other.
        earlier = self.earlier_draws
        while earlier.any():
            reach = reach * reach.index_select(-1, index(earlier))
            earlier = earlier[earlier]
        return reach.index_select(-1, index(self.last_draws))


@dataclass(frozen=True, eq=False, kw_only=True)
class TerminalPayoff(Payoff):
    """Its entries are worked out from the terminals' payoffs and chance's probabilities.

    Terminals that pay 0 keep their entries, since `replace` or a gradient may change that.
    """

    # [..., T] in the order of the tree's terminals; [..., T × players] unless it is zero-sum
    payoffs: Tensor
    probabilities: Tensor  # [..., C] in the order of the tree's edges
    draws: Draws

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return self.payoffs, self.probabilities

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self.of(function(self.payoffs), function(self.probabilities))

    @abstractmethod
    def of(self, payoffs: Tensor, probabilities: Tensor) -> Self:
        """The operator of the same tree with other parameters."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ZeroSumTerminalPayoff(TerminalPayoff, SparsePayoff):
    entries: np.ndarray  # [T] the entry of the matrix that each terminal adds to

    def direct(self) -> SparsePayoff:
        return SparsePayoff(self.rows, self.columns, self.values, self.shape)

    def of(self, payoffs: Tensor, probabilities: Tensor) -> Self:
        device, terms = payoffs.device, payoffs * self.draws.chance(probabilities)
        return replace(
            self,
            rows=self.rows.to(device),
            columns=self.columns.to(device),
            values=sum_into(len(self.rows), torch.as_tensor(self.entries, device=device), terms),
            payoffs=payoffs,
            probabilities=probabilities,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralTerminalPayoff(TerminalPayoff, MultilinearPayoff):
    """It has an entry for each terminal."""

    def direct(self) -> Payoff:
        return MultilinearPayoff(self.sequences, self.values, self.shape)

    def of(self, payoffs: Tensor, probabilities: Tensor) -> Self:
        chance = self.draws.chance(probabilities).repeat_interleave(len(self.shape), -1)
        inputs: Any = {"payoffs": payoffs, "probabilities": probabilities}
        sequences = self.sequences.to(payoffs.device)
        return replace(self, sequences=sequences, values=payoffs * chance, **inputs)


class TreeTerminals(Terminals):
    def __init__(self, tree: Tree, payoff: Payoff, node_sequences: np.ndarray) -> None:
        self.tree, self.shape = tree, tree.terminals.shape
        self._given, self._node_sequences = payoff, node_sequences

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
        if self.tree.move[node := self.node(history)] >= 0:
            raise InputError(
                f"The game goes on after {brief(history)}. Name one of game.terminal_histories()."
            )
        return int(np.searchsorted(self.tree.terminals, node))

    def chance(self) -> dict[History, dict[str, Tensor]]:
        shares = self.payoff.probabilities.clone().unbind(-1)
        return {
            self.tree.history(node): {
                outcome: shares[edge]
                for edge, outcome in enumerate(self._actions(node), self._first_chance_edge(node))
            }
            for node in np.flatnonzero(self._is_chance).tolist()
        }

    def chance_reach(self, nodes: np.ndarray) -> Tensor:
        """[..., n] the probability that chance plays toward each of `nodes`."""
        tree, certain = self.tree, len(self._chance_edges)
        draws = [np.full(len(nodes), certain)]
        while nodes.any():
            edges, nodes = tree.edge[nodes], tree.parent[nodes].clip(min=0)
            if (drawn := (edges >= 0) & self._is_chance[nodes]).any():
                draws.append(np.where(drawn, np.searchsorted(self._chance_edges, edges), certain))
        shares = pad(self.payoff.probabilities, (0, 1), value=1.0)
        return shares[..., np.stack(draws)].prod(-2)

    def _replace_chance(self, new: Any) -> Tensor:
        """[..., C] after `Game.replace(chance=new)`."""
        if not isinstance(new, Mapping):
            raise InputError(
                f"chance is a {type(new).__name__}. Give {{history: probabilities}}, like "
                "game.chance_probabilities(); the root's history is ()."
            )
        parts = {}
        for key, value in new.items():
            name = brief(history := as_history(key))
            if not self._is_chance[node := self.node(history)]:
                raise InputError(
                    f"Chance does not move after {name}. Name one of game.chance_probabilities()."
                )
            shares = distribution(value, self._actions(node), f"after {name}")
            parts[self._first_chance_edge(node)] = name, shares
        return overwrite(self.payoff.probabilities, parts)

    @cached_property
    def payoff(self) -> TerminalPayoff:  # type: ignore[override]
        """The game's payoff, with a number for each terminal and each chance edge."""
        if isinstance(payoff := self._given, TerminalPayoff):
            return payoff
        tree = self.tree
        is_draw = np.append(True, self._is_chance[tree.parent[1:]])
        above = np.where(is_draw, np.arange(len(is_draw)), tree.parent)
        while not is_draw[above].all():
            above = above[above]
        last_draws, nodes = (is_draw.cumsum() - 1)[above], np.flatnonzero(is_draw)[1:]
        earlier = np.append(0, last_draws[tree.parent[nodes]])
        edges = np.searchsorted(self._chance_edges, tree.edge[nodes])

        payoffs, probabilities = (
            torch.as_tensor(array, dtype=payoff.dtype, device=payoff.device)
            for array in (
                tree.utility[tree.terminals].ravel(),
                tree.probability[self._chance_edges],
            )
        )
        draws = Draws(last_draws[tree.terminals], earlier, edges)
        inputs: Any = {"payoffs": payoffs, "probabilities": probabilities, "draws": draws}
        inputs |= {"values": torch.empty(0), "shape": payoff.shape}
        ends = self._node_sequences[:, tree.terminals].astype(np.int64)
        if not payoff.zero_sum:
            return GeneralTerminalPayoff(torch.from_numpy(ends), **inputs).of(
                payoffs, probabilities
            )
        positions, entries = np.unique(ends[0] * payoff.shape[1] + ends[1], return_inverse=True)
        rows, columns = map(torch.from_numpy, np.divmod(positions, payoff.shape[1]))
        blank = ZeroSumTerminalPayoff(rows, columns, entries=entries, **inputs)
        return blank.of(payoffs, probabilities)

    def current_tree(self) -> Tree:
        """The tree with the payoff's present numbers, as sampling needs it."""
        if not isinstance(payoff := self._given, TerminalPayoff):
            return self.tree
        if payoff.batch_shape:
            raise InputError("This is a batch of games, and a tree holds one. Give one at a time.")
        utility, probability = self.tree.utility.copy(), self.tree.probability.copy()
        utility[self.tree.terminals] = payoff.payoffs.numpy(force=True).reshape(
            -1, *utility.shape[1:]
        )
        probability[self._chance_edges] = payoff.probabilities.numpy(force=True)
        return replace(self.tree, utility=utility, probability=probability)

    def replace(self, payoffs: Any, chance: Any) -> TerminalPayoff:
        chance = {} if chance is None else chance
        return self._of(self.replace_payoffs(payoffs), self._replace_chance(chance))

    def replace_nodes(self, parts: Mapping[int, Part]) -> TerminalPayoff:
        """`replace` by the nodes' numbers, which unlike histories do not grow with the depth."""
        payoffs, chance, old = {}, {}, self.payoff
        for node, part in parts.items():
            if self._is_chance[node]:
                chance[self._first_chance_edge(node)] = part
            else:
                payoffs[int(np.searchsorted(self.tree.terminals, node)) * self.width] = part
        return self._of(overwrite(old.payoffs, payoffs), overwrite(old.probabilities, chance))

    @cached_property
    def _is_chance(self) -> np.ndarray:
        """[N] whether chance moves at each node."""
        return np.append(self.tree.player == CHANCE, False)[self.tree.move]

    @cached_property
    def _chance_edges(self) -> np.ndarray:
        """[C] their numbers among the tree's edges."""
        return np.flatnonzero((self.tree.player == CHANCE).repeat(self.tree.num_actions))

    def _first_chance_edge(self, node: int) -> int:
        return int(np.searchsorted(self._chance_edges, self.tree.first_edge[self.tree.move[node]]))

    def _actions(self, node: int) -> list[str]:
        return list(self.tree.action_names[self.tree.edges(self.tree.move[node])])

    def node(self, history: History) -> int:
        node = 0
        for depth in range(len(history)):
            if self.tree.move[node] < 0:
                ended = brief(history[:depth])
                raise InputError(f"The game is over after {ended}. Leave out the later actions.")
            node = self.tree.first_child[node] + branch(self._actions(node), history, depth)
        return node

    def _of(self, payoffs: Tensor, shares: Tensor) -> TerminalPayoff:
        common_batch({"payoffs": payoffs.shape[:-1], "chance": shares.shape[:-1]})
        device = common_device([payoffs, shares])
        return self.payoff.of(payoffs.to(device), shares.to(device))
