"""The rules that `python_game` takes as a simulator, which lists nothing.

Shapes: n episodes, A actions, F features.
"""

import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfr._util.inputs import as_name, check_probabilities
from torchcfr.core.histories import brief
from torchcfr.errors import InputError, check_count
from torchcfr.games.limits import MAX_HISTORIES, MAX_PLAYERS, MAX_PYTHON_DEPTH
from torchcfr.games.python import Chance, Decision, choices_of, fault_of
from torchcfr.games.simulator import CHANCE, TERMINAL, Simulator, State, padded

Features = Callable[[int, Any], Any]  # (player, infoset) -> F numbers
PLAIN_NUMBERS = {int, float}  # which need no further check
PLAYS = 200  # random plays, from which the numbers of players and actions are found


class TooFewActionsError(InputError):
    """A decision has more actions than the random plays met."""

    def __init__(self, message: str, count: int = 0) -> None:
        super().__init__(message)
        self.count = count


class _Node:
    """What the rules say after a history.

    numbers: chance's probabilities, or the payoffs.
    latest: the infoset of each player's last decision, this one included.

    Its parts are tuples, which the garbage collector need not go through again and again.
    """

    __slots__ = ("choices", "history", "latest", "name", "numbers", "player")

    def __init__(
        self, rules: Callable[..., Any], history: tuple[Any, ...], latest: dict[int, Any]
    ) -> None:
        self.history, self.latest, event = history, latest, rules(history)
        if len(history) > MAX_PYTHON_DEPTH:
            raise self.error(f"the game goes on for over {MAX_PYTHON_DEPTH:,} moves. Make it end.")
        if isinstance(event, Decision):
            if event.player not in range(MAX_PLAYERS):
                raise self.error(f"the player is {event.player!r}. Use 0, 1 and so on.")
            self.player, self.choices = int(event.player), self._listed(event.actions)
            self.name, self.latest = as_name(event.infoset), latest | {self.player: event.infoset}
            if fault := fault_of(self.name):
                raise self.error(fault)
        elif isinstance(event, Chance):
            self.player, self.choices = CHANCE, self._listed(event.outcomes)
            self.numbers = (1.0,) * len(self.choices)
            if isinstance(event.outcomes, Mapping):
                self.numbers = self._reals(event.outcomes.values())
                shares = np.array(self.numbers)
                total = shares.sum(keepdims=True)
                check_probabilities(shares, total, lambda _: f"after {self._here()}")
        else:
            self.player, several = TERMINAL, isinstance(event, tuple | list)
            self.numbers = self._reals(event if several else [event])
            self.name = "each" if several else "first"  # whose payoffs they are

    def error(self, message: str) -> InputError:
        return InputError(f"After {self._here()}, {message}")

    def _here(self) -> str:
        return brief(self.history[:100])

    def _listed(self, given: Any) -> tuple[Any, ...]:
        if not 0 < len(choices := choices_of(given, MAX_HISTORIES)) < MAX_HISTORIES:
            raise self.error(f"the choices are {brief(given)}. Give a list of at least one.")
        return tuple(choices)

    def _reals(self, given: Iterable[Any]) -> tuple[float, ...]:
        if (values := list(given)) and PLAIN_NUMBERS.issuperset(map(type, values)):
            return tuple(map(float, values))
        if not values or not all(
            isinstance(v, Real) or getattr(v, "shape", None) == () for v in values
        ):
            raise self.error(
                f"the rules give {brief(values)}. Return a Chance, a Decision or the payoffs, in "
                "single numbers: sampling follows no batch."
            )
        return tuple(float(v.detach() if isinstance(v, Tensor) else v) for v in values)


class RulesSimulator(Simulator):
    """The rules that `python_game` takes, to be sampled however large their game is.

    features: (player, infoset) -> a list, array or tensor of F numbers, for networks. It gets the
        infoset as the `Decision` gave it.
    actions: a list of all actions, whose places are a network's outputs. Each decision must keep
        their order. By default, or with a number of outputs, the k-th is a decision's k-th action.
    name: for titles and messages; by default, the function's.
    """

    def __init__(
        self,
        rules: Callable[[tuple[Any, ...]], Any],
        features: Features | None = None,
        *,
        actions: int | Sequence[Any] | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(rules) or not (features is None or callable(features)):
            raise InputError(
                "Give the rules as a function of the history, and features as a function of the "
                "player and the infoset."
            )
        self._rules, self._features = rules, features
        self.name, self._root = (
            name or str(getattr(rules, "__name__", "game")),
            _Node(rules, (), {}),
        )
        generator = random.Random(0)
        nodes = [node for _ in range(PLAYS) for node in self._play(generator)]
        decisions, self._end = [node for node in nodes if node.player >= 0], nodes[-1]
        self.zero_sum = self._end.name == "first"
        self._num_players = 2 if self.zero_sum else len(self._end.numbers)
        self._columns: dict[str, int] | None = None
        if isinstance(actions, Iterable):
            self._columns = {name: k for k, name in enumerate(dict.fromkeys(map(as_name, actions)))}
            actions = len(self._columns)
        self._guessed = actions is None
        widest = max((len(node.choices) for node in decisions), default=1)
        self.num_actions = check_count("actions", widest if actions is None else actions, 1)
        self._width = 0
        if features and decisions:
            player = decisions[0].player
            self._width = len(self._features_at(player, decisions[0].latest[player]))

    def start(self, count: int) -> State:
        return self._state([self._root])[np.zeros(count, np.int64)]

    def step(self, state: State, actions: Tensor) -> State:
        places = actions.numpy()
        if self._columns is not None:
            rows = np.flatnonzero(state.player.numpy() >= 0)
            places = places.copy()
            places[rows] = state.legal.numpy().cumsum(1)[rows, places[rows]] - 1
        return self._state([*map(self._child, state.data, places.tolist())])

    def observe(self, state: State, players: Tensor) -> Tensor:
        """A player who is not to act has the features of their last decision, or zeros."""
        if not self._features:
            return torch.zeros(len(state), 0)
        rows, none = [], np.zeros(self._width, np.float32)
        by_text = cache(self._features_at)  # other infosets may be equal, and yet hide more
        for node, player in zip(state.data, players.tolist(), strict=True):
            infoset = node.latest.get(player)
            read = by_text if type(infoset) is str else self._features_at
            rows.append(read(player, infoset) if player in node.latest else none)
        return torch.from_numpy(np.array(rows, np.float32).reshape(len(rows), self._width))

    def chances(self, state: State) -> Tensor:
        return padded([node.numbers for node in state.data])

    def names(self, state: State) -> list[str]:
        return [node.name for node in state.data]

    def action_names(self, state: State) -> list[list[str]]:
        if self._columns is not None:
            return [list(self._columns)] * len(state)
        blanks = [""] * self.num_actions
        return [[*map(as_name, n.choices), *blanks[len(n.choices) :]] for n in state.data]

    def _features_at(self, player: int, infoset: Any) -> np.ndarray:
        assert self._features is not None
        return as_features(self._features(player, infoset), self._width)

    def _child(self, node: _Node, place: int) -> _Node:
        return _Node(self._rules, (*node.history, node.choices[place]), node.latest)

    def _play(self, generator: random.Random) -> list[_Node]:
        """The first and the widest decision of a random play, and its end."""
        node, kept = self._root, list[_Node]()
        while node.player != TERMINAL:
            if node.player >= 0 and (not kept or len(node.choices) > len(kept[-1].choices)):
                kept.append(node)
            weights = node.numbers if node.player == CHANCE else None
            node = self._child(node, generator.choices(range(len(node.choices)), weights)[0])
        return [*kept, node]

    def _state(self, nodes: list[_Node]) -> State:
        players = np.array([node.player for node in nodes], np.int64)
        data = np.fromiter(nodes, object, len(nodes))
        legal = np.zeros((len(nodes), self.num_actions), bool)
        payoffs = np.zeros((len(nodes), self._num_players))
        if (acting := players >= 0).any():
            legal[acting] = self._legal(data[acting].tolist())
        if (over := players == TERMINAL).any():
            payoffs[over] = self._payoffs(data[over].tolist())
        return State(data, *map(torch.from_numpy, (players, legal, payoffs)))

    def _payoffs(self, ends: list[_Node]) -> np.ndarray:
        """[n, players]"""
        whose, count = self._end.name, len(self._end.numbers)
        for node in ends:
            if node.name != whose or len(node.numbers) != count:
                raise node.error(
                    f"the payoffs are {brief([*node.numbers])}. Give at every end the first "
                    "player's alone, or at every end one for each player."
                )
        given = np.array([node.numbers for node in ends])
        return given * [1, -1] if self.zero_sum else given

    def _legal(self, decisions: list[_Node]) -> np.ndarray:
        """[n, A]"""
        if self._columns is not None:
            legal = np.zeros((len(decisions), self.num_actions), bool)
            for row, node in zip(legal, decisions, strict=True):
                columns = [self._columns.get(as_name(action), -1) for action in node.choices]
                if columns[0] < 0 or columns != sorted(set(columns)):
                    raise node.error(
                        f"the actions are {brief([*node.choices])}. List only those of actions=, "
                        "in its order."
                    )
                row[columns] = True
            return legal
        counts = np.array([len(node.choices) for node in decisions])
        if (count := int(counts.max())) > self.num_actions:
            error = decisions[counts.argmax()].error(
                f"there are {count} actions, more than the {self.num_actions} that were "
                "expected. Give the most that any decision has: "
                f"RulesSimulator(rules, features, actions={count})."
            )
            raise TooFewActionsError(error.args[0], count) if self._guessed else error
        return np.arange(self.num_actions) < counts[:, None]


def as_features(given: Any, width: int = 0) -> np.ndarray:
    """[F] from what a user's function returned, of a `width` that may be known."""
    try:
        values = given.numpy(force=True) if isinstance(given, Tensor) else given
        features = np.asarray(values, np.float32).flatten()  # a copy: they may reuse an array
    except (TypeError, ValueError):
        features = np.zeros(0, np.float32)
    if not (len(features) and np.isfinite(features).all()):
        raise InputError(
            f"features returns {brief(given)}. Return a list or tensor of real numbers."
        )
    if width not in (0, len(features)):
        raise InputError(
            f"features returns {len(features)} numbers, and elsewhere {width}. Pad them to one "
            "length."
        )
    return features


def as_simulator(source: Any, features: Features | None = None) -> Simulator | None:
    """None if `source` is neither a simulator nor rules."""
    if isinstance(source, type) and issubclass(source, Simulator):
        raise InputError(f"The game is a class. Make a simulator from it: {source.__name__}().")
    if isinstance(source, Simulator):
        if features is not None:
            raise InputError("A simulator has its own features, from observe. Drop features=.")
        return source
    return RulesSimulator(source, features) if callable(source) else None
