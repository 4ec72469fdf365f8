"""The kind of game that keeps its tree."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.indexing import sum_into, take
from torchcfr.core.game import Game, Order
from torchcfr.core.labels import TreeLabels
from torchcfr.core.payoffs import Payoff, Reaches, SparsePayoff, opposing
from torchcfr.core.payoffs.terminal import TerminalPayoff
from torchcfr.core.tree import Tree
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError
from torchcfr.games.trees.sequence_form import lay_out
from torchcfr.games.trees.stored import tree_from_data, tree_to_data
from torchcfr.games.trees.terminals import TreeTerminals

log = logging.getLogger("torchcfr")


class TreeGame(Game):
    kind = "tree"
    table_limit = math.inf

    tree: Tree
    node_sequences: np.ndarray
    labels: tuple[TreeLabels, TreeLabels]

    @classmethod
    def build(cls, tree: Tree, name: str, openspiel: str | None = None) -> Self:
        if not np.isfinite(tree.utility).all():
            history = list(tree.history(int(np.argmin(np.isfinite(tree.utility)))))
            raise InputError(f"The payoff after {history} is not finite. Make it a real number.")
        treeplexes, sequences, moves = lay_out(tree)
        values = tree.utility * tree.chance_reach()
        paying = np.flatnonzero(values)
        entries = [array[paying] for array in (*sequences, values)]
        game = cls.assemble(name, openspiel, tree, treeplexes, sequences, moves, entries)
        return replace(game, payoff=game.payoff.coalesce())  # type: ignore[attr-defined]

    @classmethod
    def assemble(
        cls,
        name: str,
        openspiel: str | None,
        tree: Tree,
        treeplexes: Sequence[Treeplex],
        node_sequences: np.ndarray,
        moves: Sequence[np.ndarray],
        entries: Sequence[np.ndarray],
    ) -> Self:
        """From what `lay_out` gives, and the rows, columns and values of the payoff's `entries`."""
        (first, second), (rows, columns, values) = treeplexes, map(torch.from_numpy, entries)
        payoff = SparsePayoff(rows, columns, values, (first.num_sequences, second.num_sequences))
        labels = TreeLabels(tree, moves[0]), TreeLabels(tree, moves[1])
        return cls(name, (first, second), payoff, labels, tree, node_sequences, openspiel)

    def announce_ties(self) -> Self:
        if any(treeplex.ties is not None for treeplex in self.treeplexes):
            untied = sum(treeplex.num_infosets for treeplex in self.treeplexes)
            log.warning(
                f"{self.name} has imperfect recall: {untied:,} infosets are tied into "
                f"{self.num_infosets:,}, and best responses remember everything."
            )
        return self

    @property
    def num_histories(self) -> int:
        return len(self.tree.move)

    def current_tree(self) -> Tree:
        return self._terminals().current_tree()

    def counterfactual_reach(self, player: int, reaches: Reaches) -> Tensor:
        tree, treeplex = self.current_tree(), self.treeplexes[player]
        nodes = np.flatnonzero(np.append(tree.player == player, False)[tree.move])
        infosets = treeplex.owners[self.node_sequences[player, tree.first_child[nodes]]]
        arrays = infosets, self.node_sequences[1 - player, nodes], tree.chance_reach()[nodes]
        mine, theirs, chance = (torch.as_tensor(array, device=self.device) for array in arrays)
        others = chance.to(self.dtype) * take(opposing(player, reaches), theirs)
        return sum_into(treeplex.num_infosets, mine, others)

    def openspiel_states(self, player: int, infosets: slice) -> Iterator[tuple[int, Any]]:
        some_node = np.zeros(len(self.tree.player) + 1, np.int64)  # of each move
        some_node[self.tree.move] = np.arange(len(self.tree.move))
        rows: dict[int, list[int]] = {}
        for row, node in enumerate(some_node[self.labels[player].moves[infosets]].tolist()):
            rows.setdefault(node, []).append(row)
        states = states_at(self.to_openspiel(), self.tree, np.array(list(rows), np.int64))
        return ((row, state) for node, state in states for row in rows[node])

    def saved_order(self, player: int) -> Order:
        """By the first node that each sequence leads to."""
        if not isinstance(self.payoff, SparsePayoff):
            return super().saved_order(player)
        return [self._order(player)]

    def to_data(self) -> dict[str, Any]:
        if not isinstance(payoff := self.payoff, SparsePayoff):
            return super().to_data()
        if isinstance(payoff, TerminalPayoff):
            numbers: Any = {"terminals": payoff.payoffs, "chance": payoff.probabilities}
        else:
            rows, columns = (
                np.argsort(self._order(player))[index.numpy(force=True)]
                for player, index in enumerate((payoff.rows, payoff.columns))
            )
            numbers = {"rows": rows, "columns": columns, "values": payoff.values}
        tree = tree_to_data(self.tree)
        return {"kind": self.kind, "openspiel": self.openspiel, "tree": tree, "payoff": numbers}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        game = cls.build(tree_from_data(data["tree"]), data["name"], data["openspiel"])
        return replace(game, payoff=game._payoff_from(data["payoff"]))

    def _payoff_from(self, saved: Mapping[str, np.ndarray]) -> Payoff:
        if "terminals" in saved:
            parameters = [torch.from_numpy(saved[key]) for key in ("terminals", "chance")]
            return self._terminals().payoff.with_parameters(parameters)
        arrays = self._order(0)[saved["rows"]], self._order(1)[saved["columns"]], saved["values"]
        rows, columns, values = map(torch.from_numpy, arrays)
        if not rows.shape == columns.shape == values.shape[-1:]:
            raise ValueError("the payoff's arrays differ in length")
        return SparsePayoff(rows, columns, values, self.payoff.shape)

    def _order(self, player: int) -> np.ndarray:
        return np.argsort(np.unique(self.node_sequences[player], return_index=True)[1])

    def _terminals(self) -> TreeTerminals:
        return TreeTerminals(self.tree, self.payoff, self.node_sequences)


def tree_game(tree: Tree, name: str, openspiel: str | None = None) -> TreeGame:
    """The sequence form of `tree`."""
    return TreeGame.build(tree, name, openspiel).announce_ties()


def states_at(spiel: Any, tree: Tree, nodes: np.ndarray) -> Iterator[tuple[int, Any]]:
    """Each of `nodes` with its OpenSpiel state, in any order. Only their ancestors are visited."""
    wanted = np.zeros(len(tree.move), bool)
    wanted[nodes] = True
    needed = wanted.copy()
    for generation in tree.generations[:0:-1]:
        needed[tree.parent[generation[needed[generation]]]] = True
    below: dict[int, list[tuple[int, int]]] = {}
    children = np.flatnonzero(needed)[1:]
    steps = tree.parent[children], children, tree.action_id[tree.edge[children]]
    for parent, child, action in np.stack(steps, 1).tolist():
        below.setdefault(parent, []).append((child, action))
    stack = [(0, spiel.new_initial_state())]
    while stack:
        node, state = stack.pop()
        if wanted[node]:
            yield node, state
        stack += [(child, state.child(action)) for child, action in below.get(node, ())]
