"""The kind of game that keeps its tree, and that tree as the data of a file."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from functools import cached_property, partial, reduce
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.archive import crc32
from torchcfr._util.indexing import sum_into, take
from torchcfr._util.precision import plain_modes
from torchcfr.core.game import Game
from torchcfr.core.labels import TreeLabels
from torchcfr.core.payoffs import MultilinearPayoff, Payoff, Reaches, SparsePayoff
from torchcfr.core.payoffs.base import others
from torchcfr.core.stored import Order, treeplex_from_data, treeplex_to_data
from torchcfr.core.tree import Tree, constant_sum
from torchcfr.core.treeplex import Treeplex
from torchcfr.errors import InputError
from torchcfr.games.guides.trees import TreeGuide
from torchcfr.games.trees.sequence_form import Layout, lay_out, payoff_entries
from torchcfr.games.trees.subgames import TreeStates
from torchcfr.games.trees.terminals import TerminalPayoff, TreeTerminals

log = logging.getLogger("torchcfr")
# Listed here, not read off `Tree`, because the format must not follow a change to the class.
ARRAYS = ("move", "first_child", "utility", "player", "first_edge", "action_id", "probability")
TEXTS = ("move_names", "action_names")
LAYOUT_VERSION = 1  # of the optional layout in a solution's file
# Each player's `saved_order`, by the labels that a game shares with its copies.
_orders: WeakKeyDictionary[TreeLabels, np.ndarray] = WeakKeyDictionary()


class TreeGame(Game):
    kind = "tree"
    table_limit = listing_limit = math.inf
    guide_class = TreeGuide

    tree: Tree
    node_sequences: np.ndarray
    labels: tuple[TreeLabels, ...]

    @classmethod
    def build(cls, tree: Tree, name: str, openspiel: str | None = None) -> Self:
        _check_finite(tree)
        treeplexes, sequences, moves = lay_out(tree)
        entries = payoff_entries(tree, sequences, treeplexes[-1].num_sequences)
        return cls.assemble(name, openspiel, tree, treeplexes, sequences, moves, entries)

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
        """From what `lay_out` gives, and the payoff's `entries`: sequences, and then values."""
        payoff = _payoff(tree, entries, tuple(plex.num_sequences for plex in treeplexes))
        labels = tuple(TreeLabels(tree, own) for own in moves)
        return cls(name, tuple(treeplexes), payoff, labels, tree, node_sequences, openspiel)

    @classmethod
    def of(cls, game: Game) -> Self:
        """The same game as this subclass, which knows where its tree came from."""
        return cls(**{field.name: getattr(game, field.name) for field in fields(game)})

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
        tensor = partial(torch.as_tensor, device=self.device)
        reach = tensor(tree.chance_reach()[nodes], dtype=self.dtype)
        for other, sequence_form in others(player, reaches):
            reach = reach * take(sequence_form, tensor(self.node_sequences[other, nodes]).long())
        return sum_into(treeplex.num_infosets, tensor(infosets), reach)

    def payoff_range(self) -> tuple[Tensor, Tensor] | None:
        if isinstance(self.payoff, TerminalPayoff):
            return self._terminals().range()
        if type(self.payoff) not in (SparsePayoff, MultilinearPayoff):
            return None
        low, high = (torch.tensor(end, device=self.device) for end in self.tree.utility_range)
        return low, high

    def rescaled(self, offset: Tensor, exponent: Tensor | None = None) -> Self | None:
        if (terminals := self._faithful_terminals()) is None:
            return None
        return Game.rescaled(replace(self, payoff=terminals.payoff), offset, exponent)

    def public_states(self) -> TreeStates:
        return self._public_states

    @cached_property
    @plain_modes
    def _public_states(self) -> TreeStates:
        terminals, tracked = self._faithful_terminals(), self.payoff.parameters[0].requires_grad
        if terminals is None or (tracked and terminals.payoff is not self.payoff):
            raise InputError(
                f"The payoff of {self.name} is no longer that of its tree, so no subgame can be "
                "cut from it. Change its numbers with game.replace."
            )
        return TreeStates(self, terminals)

    def saved_order(self, player: int) -> Order:
        """By the first node that each sequence leads to."""
        if not isinstance(self.payoff, SparsePayoff | MultilinearPayoff):
            return super().saved_order(player)
        return [self._order(player)]

    def to_data(self) -> dict[str, Any]:
        payoff: Any = self.payoff
        if not isinstance(payoff, SparsePayoff | MultilinearPayoff):
            return super().to_data()
        if isinstance(payoff, TerminalPayoff):
            numbers: Any = {"terminals": payoff.payoffs, "chance": payoff.probabilities}
        else:
            ends = [np.argsort(self._order(p))[end] for p, end in enumerate(self.entries[:-1])]
            numbers = (
                {"rows": ends[0], "columns": ends[1]} if self.zero_sum else {"sequences": ends}
            )
            numbers["values"] = payoff.values
        data = {"kind": self.kind, "openspiel": self.openspiel, "tree": tree_to_data(self.tree)}
        return data | {"payoff": numbers} | ({} if self.zero_sum else {"version": 2})

    def derived_data(self) -> dict[str, Any]:
        if not isinstance(self.payoff, SparsePayoff | MultilinearPayoff):
            return {}
        layout = layout_to_data(self)
        return {"layout": {"version": LAYOUT_VERSION, "crc": _crc(self.tree, layout)} | layout}

    @property
    def entries(self) -> list[np.ndarray]:
        """The payoff as `assemble` takes it."""
        payoff: Any = self.payoff
        ends = (payoff.rows, payoff.columns) if self.zero_sum else payoff.sequences
        return [tensor.numpy(force=True) for tensor in (*ends, payoff.values)]

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Game:
        tree, none = tree_from_data(data["tree"]), np.zeros(0, np.int64)
        _check_finite(tree)
        entries = [none] * tree.num_players + [np.zeros(0)]  # those of the file take their place
        layout = _saved_layout(tree, data.get("layout")) or lay_out(tree)
        game = cls.assemble(data["name"], data["openspiel"], tree, *layout, entries)
        return replace(game, payoff=game._payoff_from(data["payoff"]))

    def _payoff_from(self, saved: Mapping[str, np.ndarray]) -> Payoff:
        if "terminals" in saved:
            parameters = [torch.from_numpy(saved[key]) for key in ("terminals", "chance")]
            return self._terminals().payoff.with_parameters(parameters)
        ends = (saved["rows"], saved["columns"]) if self.zero_sum else saved["sequences"]
        entries = [self._order(player)[ends[player]] for player in self.players]
        width = 1 if self.zero_sum else len(entries)
        if {(len(end) * width,) for end in entries} != {saved["values"].shape[-1:]}:
            raise ValueError("the payoff's arrays differ in length")
        return _payoff(self.tree, [*entries, saved["values"]], self.payoff.shape)

    def _order(self, player: int) -> np.ndarray:
        if (labels := self.labels[player]) not in _orders:
            first = np.full(self.payoff.shape[player], nodes := len(self.tree.move))
            np.minimum.at(first, self.node_sequences[player], np.arange(nodes))
            _orders[labels] = first.argsort()
        return _orders[labels]

    def _faithful_terminals(self) -> TreeTerminals | None:
        """None if a user has put other entries in place of those that the tree gives."""
        terminals, entries = self._terminals(), self.payoff.parameters[0]
        if terminals.payoff is self.payoff:
            return terminals
        # Entries that float32 has rounded still stand for the tree's own numbers.
        rounded = torch.equal(entries.float().to(entries), entries)
        rounding = 2.0**-24 if rounded else 8 * torch.finfo(self.dtype).eps
        alike = self.batch_shape == () and terminals.payoff.matches(self.payoff, None, rounding)
        return terminals if alike else None

    def _as_zero_sum(self) -> Self:
        payoffs, chance = self.payoff.parameters
        tree = replace(self.tree, utility=self.tree.utility[:, 0].copy())
        entries = payoff_entries(tree, self.node_sequences, self.payoff.shape[1])
        listed = _payoff(tree, entries, self.payoff.shape)
        terminals = TreeTerminals(tree, listed, self.node_sequences)
        payoff = terminals.payoff.of(payoffs[..., ::2].contiguous(), chance)
        return replace(self, tree=tree, payoff=payoff)

    def _terminals(self) -> TreeTerminals:
        return TreeTerminals(self.tree, self.payoff, self.node_sequences)


def tree_game(tree: Tree, name: str, openspiel: str | None = None) -> TreeGame:
    """The sequence form of `tree`. Two players' payoffs with a constant sum make it zero-sum."""
    total = constant_sum(tree.utility[tree.terminals]) if tree.utility.ndim > 1 else None
    tree = tree if total is None else replace(tree, utility=tree.utility[:, 0].copy())
    return replace(TreeGame.build(tree, name, openspiel), constant_sum=total or 0.0).announce_ties()


def _check_finite(tree: Tree) -> None:
    utility = tree.utility.reshape(len(tree.move), -1)
    if not np.isfinite(utility).all():
        history = list(tree.history(int(np.argmin(np.isfinite(utility).all(1)))))
        raise InputError(f"The payoff after {history} is not finite. Make it a real number.")


def _payoff(tree: Tree, entries: Sequence[np.ndarray], shape: tuple[int, ...]) -> Payoff:
    *ends, values = map(torch.from_numpy, entries)
    if tree.utility.ndim > 1:
        return MultilinearPayoff(torch.stack(ends), values, shape)
    return SparsePayoff(ends[0], ends[1], values, shape)


def states_at(spiel: Any, tree: Tree, nodes: np.ndarray) -> Iterator[tuple[int, Any]]:
    """Each of `nodes` with its OpenSpiel state, in any order. Only their ancestors are visited."""
    wanted = set(nodes.tolist())
    parent, edge, action_id = tree.parent.item, tree.edge.item, tree.action_id.item
    below = defaultdict[int, dict[int, int]](dict)  # the action that leads to each child on the way
    for node in wanted:
        while node and node not in below[above := parent(node)]:
            below[above][node], node = action_id(edge(node)), above
    stack = [(0, spiel.new_initial_state())]
    while stack:
        node, state = stack.pop()
        if node in wanted:
            yield node, state
        for child, action in below.pop(node, {}).items():
            stack.append((child, state.child(action)))


def tree_to_data(tree: Tree) -> dict[str, Any]:
    texts = {key: list(getattr(tree, key)) for key in TEXTS}
    return {key: getattr(tree, key) for key in ARRAYS} | texts


def tree_from_data(data: Mapping[str, Any], check: bool = True) -> Tree:
    tree = Tree(**{key: data[key] for key in ARRAYS + TEXTS})
    if check:
        inner = np.flatnonzero(tree.move >= 0)
        firsts, counts = tree.first_child[inner], tree.num_actions[tree.move[inner]]
        # The families must fill the nodes after the root: one begins wherever another ends.
        begins = np.zeros(len(tree.move) + 1, bool)
        begins[firsts] = begins[-1] = True
        once = counts.sum() == len(tree.move) - 1 and begins[1] and begins[firsts + counts].all()
        if not once or (firsts <= inner).any() or (counts < 1).any():
            raise ValueError("the nodes form no tree")
    return tree


def layout_to_data(game: TreeGame) -> dict[str, Any]:
    """What `lay_out` found, which takes longer than reading the whole tree."""
    sides = zip(game.treeplexes, game.labels, strict=True)
    narrow = np.min_scalar_type(max(game.payoff.shape))
    return {
        "players": [treeplex_to_data(plex) | {"moves": labels.moves} for plex, labels in sides],
        "node_sequences": game.node_sequences.astype(narrow),
    }


def layout_from_data(tree: Tree, data: Mapping[str, Any]) -> Layout:
    """As `lay_out` gives it."""
    sides, sequences = data["players"], data["node_sequences"].astype(tree.move.dtype)
    return [*map(treeplex_from_data, sides)], sequences, [side["moves"] for side in sides]


def _saved_layout(tree: Tree, data: Any) -> Layout | None:
    """A file's, if it was written for this very tree. An edit may have left anything there."""
    with suppress(LookupError, TypeError, AttributeError):
        if data["version"] == LAYOUT_VERSION and data["crc"] == _crc(tree, data):
            return layout_from_data(tree, data)
    return None


def _crc(tree: Tree, layout: Mapping[str, Any]) -> int:
    """Of a layout and of all that it follows from, with the types and the shapes."""
    arrays = [tree.move, tree.first_child, tree.player, tree.first_edge, layout["node_sequences"]]
    keys = "blocks", "parents", "ties", "moves"
    arrays += [side[key] for side in layout["players"] for key in keys if side[key] is not None]
    crc = crc32(repr([tree.num_players, *((own.dtype.str, own.shape) for own in arrays)]).encode())
    return reduce(lambda crc, array: crc32(np.ascontiguousarray(array).data, crc), arrays, crc)
