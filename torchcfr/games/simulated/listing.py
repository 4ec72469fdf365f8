"""A simulator with all its histories listed, for the exact solvers."""

from collections.abc import Callable, Iterator
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np
import torch

from torchcfr._util.display import progress_bar
from torchcfr.core.game import Game
from torchcfr.core.histories import brief
from torchcfr.core.tree import Tree, TreeBuilder
from torchcfr.errors import TooLargeError
from torchcfr.games.limits import MAX_PYTHON_DEPTH, feature_table, over_budget
from torchcfr.games.simulated.guard import Guarded
from torchcfr.games.simulated.plays import check_end, seems_larger
from torchcfr.games.simulated.rules import RulesSimulator, TooFewActionsError
from torchcfr.games.simulator import CHANCE, TERMINAL, Simulator, State
from torchcfr.games.trees.game import TreeGame, tree_game

Batch = tuple[np.ndarray, State]  # some nodes of the tree, and their states
BATCH = 4096  # histories in one call of the simulator
MARGIN = 1000  # a game estimated at so many times the budget is refused without a walk
_SOURCES: WeakKeyDictionary[Tree, Guarded] = WeakKeyDictionary()  # a pickle leaves them behind


class SimulatedGame(TreeGame):
    """A tree that came from a simulator, which gives its features. A file has it as any tree."""

    @property
    def simulator(self) -> Guarded | None:
        return _SOURCES.get(self.tree)

    @property
    def num_actions(self) -> int:
        return self.simulator.num_actions if self.simulator else 0

    def features(self, player: int, infosets: slice = slice(None)) -> np.ndarray:
        if not (simulator := self.simulator) or not simulator.num_features:
            return super().features(player, infosets)
        moves = self.labels[player].moves[infosets]
        nodes, rows = np.unique(self.tree.some_nodes(moves), return_inverse=True)
        table = feature_table(len(nodes), simulator.num_features)
        for found, state in self.states_at(nodes):
            seen = simulator.observe(state, state.player)
            table[nodes.searchsorted(found)] = seen.numpy(force=True)
        return table[rows]

    def states_at(self, nodes: np.ndarray) -> Iterator[Batch]:
        """All `nodes` in batches, each with its states. Only their ancestors are visited."""
        tree, simulator = self.tree, _SOURCES[self.tree]
        wanted, needed = tree.ancestry(nodes)

        def visit(found: np.ndarray, state: State) -> Iterator[Batch]:
            below = np.concatenate([children for *_, children in tree.families(found)])
            order, below = found.argsort(), below[needed[below]]
            for some in _batches(below):
                parents = order[found.searchsorted(tree.parent[some], sorter=order)]
                actions = torch.from_numpy(tree.action_id[tree.edge[some]].astype(np.int64))
                yield some, simulator.step(state[parents], actions)

        for found, state in _depth_first((np.zeros(1, np.int64), simulator.start(1)), visit):
            if (keep := wanted[found]).any():
                yield found[keep], state[keep]


def list_simulator(source: Simulator, max_histories: int, margin: float = MARGIN) -> Game:
    while True:
        try:
            return _listed(Guarded(source), max_histories, margin)
        except TooFewActionsError as error:
            cast(RulesSimulator, source).num_actions = error.count


def _listed(simulator: Guarded, max_histories: int, margin: float) -> Game:
    check_end(simulator)
    if seems_larger(simulator, margin * max_histories):
        raise _too_large(max_histories)
    walk = _Walk(simulator, max_histories)
    with progress_bar("Building", unit=" histories", delay=2) as bar:
        for nodes, _ in _depth_first((np.zeros(1, np.int64), simulator.start(1)), walk.visit):
            bar.update(len(nodes))
    game = tree_game(walk.builder.build(), simulator.name)
    _SOURCES[game.tree] = simulator
    return SimulatedGame.of(game)


def branches(simulator: Guarded, state: State) -> np.ndarray:
    """[n, A or K] chance's probabilities, 1 for a legal action, and 0 for the rest."""
    drawing = state.player.numpy() == CHANCE
    shares = simulator.chances(state[drawing]).numpy() if drawing.any() else np.zeros((0, 0))
    weights = np.zeros((len(state), max(simulator.num_actions, shares.shape[1])))
    weights[:, : simulator.num_actions] = state.legal.numpy()
    weights[drawing, : shares.shape[1]] = shares
    return weights


def infoset_keys(simulator: Guarded, state: State) -> list[tuple[int, str, int, int]]:
    """For each history: who acts, the infoset's name, and hashes of its features and actions."""
    features = simulator.observe(state, state.player).numpy(force=True) + 0.0  # without −0
    seen = [hash(row.tobytes()) for row in features]
    both = zip(state.legal.numpy(), simulator.action_names(state), strict=True)
    actions = [hash((legal.tobytes(), *names)) for legal, names in both]
    return list(zip(state.player.tolist(), simulator.names(state), seen, actions, strict=True))


class _Walk:
    def __init__(self, simulator: Guarded, budget: int) -> None:
        self.builder, self._simulator, self._budget = TreeBuilder(), simulator, budget
        self._infosets: dict[tuple[int, str], tuple[int, int, int]] = {}  # the move, and hashes
        self._chance_moves: dict[bytes, int] = {}  # the move of each distribution

    def visit(self, nodes: np.ndarray, state: State) -> Iterator[Batch]:
        """Add what happens at `nodes` to the tree, and yield their children in batches."""
        builder, players = self.builder, state.player.numpy()
        weights, moves = branches(self._simulator, state), np.zeros(len(nodes), np.int64)
        parents, actions = weights.nonzero()
        if (first := builder.num_nodes) + len(parents) > self._budget:
            raise _too_large(self._budget)
        moves[players >= 0] = self._decisions(state[players >= 0])
        moves[players == CHANCE] = [*map(self._chance_move, weights[players == CHANCE])]
        over = players == TERMINAL
        for node, payoffs in zip(nodes[over].tolist(), state[over].payoffs.tolist(), strict=True):
            builder.pay(node, payoffs)
        for node, move in zip(nodes[~over].tolist(), moves[~over].tolist(), strict=True):
            builder.expand(node, move)
        for some in _batches(np.arange(len(parents))):
            moved = self._simulator.step(state[parents[some]], torch.from_numpy(actions[some]))
            yield first + some, moved

    def _decisions(self, state: State) -> list[int]:
        if not len(state):
            return []
        simulator, legal, moves = self._simulator, state.legal.numpy(), []
        labels = simulator.action_names(state)
        for row, (player, name, features, actions) in enumerate(infoset_keys(simulator, state)):
            if (player, name) not in self._infosets:
                ids = np.flatnonzero(legal[row]).tolist()
                move = self.builder.add_move(player, name, [str(labels[row][a]) for a in ids], ids)
                self._infosets[player, name] = move, features, actions
            move, *known = self._infosets[player, name]
            if known != [features, actions]:
                what = "features" if known[0] != features else "legal actions"
                raise simulator.error(
                    f"the {what} differ within infoset {brief(name)} of player {player}, and so "
                    "leak what is hidden. torchcfr.check_simulator shows where"
                )
            moves.append(move)
        return moves

    def _chance_move(self, shares: np.ndarray) -> int:
        if (key := shares.tobytes()) not in self._chance_moves:
            ids = np.flatnonzero(shares).tolist()
            names = [*map(str, ids)]
            self._chance_moves[key] = self.builder.add_move(
                CHANCE, "", names, ids, shares[ids].tolist()
            )
        return self._chance_moves[key]


def _depth_first(root: Batch, visit: Callable[..., Iterator[Batch]]) -> Iterator[Batch]:
    """Every batch below `root`. Only one for each depth is in memory at a time."""
    stack = [iter([root])]
    while stack:
        if (batch := next(stack[-1], None)) is None:
            stack.pop()
            continue
        if len(stack) > MAX_PYTHON_DEPTH:
            raise TooLargeError(
                f"Some plays go on for over {MAX_PYTHON_DEPTH:,} moves, too many to list. Make "
                "them end, or sample the game with a deep algorithm."
            )
        yield batch
        stack.append(visit(*batch))


def _batches(values: np.ndarray) -> Iterator[np.ndarray]:
    return (values[start : start + BATCH] for start in range(0, len(values), BATCH))


def _too_large(budget: int) -> TooLargeError:
    return TooLargeError(f"{over_budget(budget)} A deep algorithm samples it at any size.")
