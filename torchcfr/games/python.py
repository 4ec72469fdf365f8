"""Games whose rules are a Python function."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

from torch import Tensor

from torchcfr._util.display import progress_bar
from torchcfr._util.inputs import as_name, distribution, real_tensor
from torchcfr._util.precision import plain_modes
from torchcfr._util.transforms import plain_numbers, varies
from torchcfr.core.game import Game
from torchcfr.core.histories import Part, brief, each_payoff
from torchcfr.core.tree import CHANCE, TreeBuilder
from torchcfr.errors import InputError, check_count
from torchcfr.games.limits import MAX_HISTORIES, MAX_PLAYERS, MAX_PYTHON_DEPTH, over_budget
from torchcfr.games.trees.game import TreeGame, tree_game
from torchcfr.games.trees.terminals import TreeTerminals

ADDRESS = re.compile(r" object at 0x[0-9a-fA-F]+>")  # in the default `str` of an object
ELLIPSIS = re.compile(r"[\de.\]],?\s+\.\.\.,?\s+[-\d\[TF]")  # in that of a long array or tensor


@dataclass(frozen=True)
class Chance:
    """A move of chance, as a game's rules return it.

    outcomes: {outcome: probability}, or a list of equally likely outcomes.
    """

    outcomes: Mapping[Any, Any] | Iterable[Any]


@dataclass(frozen=True)
class Decision:
    """A player's move, as a game's rules return it.

    player: who moves, from 0.
    infoset: all that the player knows. Its `str` is the infoset's name.
    actions: the choices, which must be the same throughout the infoset.
    """

    player: int
    infoset: Any
    actions: Iterable[Any]


@plain_modes
def python_game(
    rules: Callable[[tuple[Any, ...]], Any],
    *,
    name: str | None = None,
    max_histories: int = MAX_HISTORIES,
) -> Game:
    """The game in which `rules(history)` says what follows a tuple of outcomes and actions.

    rules: returns a `Chance`, a `Decision` or, at the end, a tuple of each player's payoff. In a
        zero-sum game of two, the first player's alone will do. Payoffs and probabilities may be
        tensors, with a batch and with gradients.
    name: for titles and messages; by default, the function's.
    max_histories: a game with more is refused.

    >>> def guess(history):
    ...     if not history:
    ...         return Chance({"heads": 0.75, "tails": 0.25})
    ...     if len(history) == 1:
    ...         return Decision(0, "unseen", ["heads", "tails"])
    ...     return 1 if history[0] == history[1] else -1
    >>> import torchcfr
    >>> round(torchcfr.solve(python_game(guess), target=1e-9).value.item(), 6)
    0.5
    """
    walk = Walk()
    walk.run(rules, max_histories)
    tree, name = walk.builder.build(), name or str(getattr(rules, "__name__", "game"))
    if (last := tree.player.max(initial=0)) >= tree.num_players:
        raise InputError(
            f"In {name}, the player is {last} at some decision, but the payoffs are those of "
            f"{tree.num_players} player(s). Number them from 0, and return a payoff for each."
        )
    # The tree has 0 in place of a tensor, and so cannot tell whether the sums are constant.
    sum_unknown = any(tree.move[node] < 0 for node in walk.tensors)
    game = TreeGame.build(tree, name).announce_ties() if sum_unknown else tree_game(tree, name)
    if not walk.tensors:
        return game
    terminals = TreeTerminals(game.tree, game.payoff, game.node_sequences)
    return game.with_payoff(terminals.replace_nodes(walk.tensors))


def choices_of(given: Any, most: int) -> list[Any]:
    """The first `most` actions or outcomes that the rules gave; none if they gave no iterable."""
    if type(given) is list:
        return given[:most]
    choices = list(islice(given, most)) if isinstance(given, Iterable) else []
    # The order of a set changes from one process to the next, and with it the layout.
    return sorted(choices, key=as_name) if isinstance(given, set | frozenset) else choices


def fault_of(name: str) -> str | None:
    """Why different objects may share this `str`, which would merge their infosets; else None."""
    if ADDRESS.search(name):
        return (
            f"the name {brief(name)} holds a memory address. Use a string, a tuple or a "
            "dataclass, or give the class a __repr__."
        )
    if "..." in name and "[" in name and ELLIPSIS.search(name):
        return f"the name {brief(name)} leaves out part of an array. Give its tolist()."
    return None


class Walk:
    """Grows a tree by calling the rules once for each history."""

    def __init__(self) -> None:
        self.builder = TreeBuilder()
        # By node, what a tree cannot hold: numbers with a batch or a gradient.
        self.tensors: dict[int, Part] = {}
        self._path: list[Any] = []
        self._width: int | None = None  # of the tuples of payoffs; 0 if they come alone
        self._infosets: dict[tuple[int, str], tuple[int, list[str]]] = {}

    def run(self, rules: Callable[[tuple[Any, ...]], Any], max_histories: int) -> None:
        if not callable(rules):
            raise InputError(f"rules is a {type(rules).__name__}. Give a function of the history.")
        self._budget = max_histories = check_count("max_histories", max_histories, least=1)
        path = self._path
        stack = [self._visit(0, rules(()))]  # for each node on the path, its unvisited children
        with progress_bar("Building", unit=" histories", delay=2) as bar:
            while stack:
                if (child := next(stack[-1], None)) is None:
                    stack.pop()
                    continue
                path[len(stack) - 1 :] = [child[1]]
                if self.builder.num_nodes > max_histories:
                    raise InputError(over_budget(max_histories))
                if len(path) > MAX_PYTHON_DEPTH:
                    raise self._error(
                        f"the game goes on for over {MAX_PYTHON_DEPTH:,} moves. Make it end."
                    )
                stack.append(self._visit(child[0], rules(tuple(path))))
                bar.update()

    def _visit(self, node: int, event: Any) -> Iterator[tuple[int, Any]]:
        """Add the `event` that the rules returned at `node`. Gives each child and its action."""
        if isinstance(event, Decision):
            actions = self._choices(event.actions)
            move = self._decision(event, [*map(as_name, actions)])
        elif isinstance(event, Chance):
            actions = self._choices(event.outcomes)
            move = self._chance(node, event, [*map(as_name, actions)])
        else:
            self._end(node, event)
            return iter(())
        return zip(self.builder.expand(node, move), actions, strict=True)

    def _choices(self, given: Any) -> list[Any]:
        if not (choices := choices_of(given, self._budget)):
            raise self._error(f"the choices are {brief(given)}. Give a list of at least one.")
        if len(choices) == self._budget:
            raise InputError(over_budget(self._budget))
        return choices

    def _decision(self, decision: Decision, names: list[str]) -> int:
        if decision.player not in range(MAX_PLAYERS):
            raise self._error(f"the player is {decision.player!r}. Use 0, 1 and so on.")
        key = int(decision.player), as_name(decision.infoset)
        if key not in self._infosets:
            if fault := next(filter(None, map(fault_of, (key[1], *names))), None):
                raise self._error(fault)
            if len(set(names)) < len(names):
                raise self._error(f"the actions {brief(tuple(names))} repeat. Name each once.")
            self._infosets[key] = self.builder.add_move(*key, names), names
        move, known = self._infosets[key]
        if names != known:
            raise self._error(
                f"the actions of infoset {brief(key[1])} are {brief(tuple(names))}, but elsewhere "
                f"{brief(tuple(known))}. Make them equal, or let the infoset tell the two apart."
            )
        return move

    def _chance(self, node: int, chance: Chance, names: list[str]) -> int:
        shares = [1 / len(names)] * len(names)
        if isinstance(chance.outcomes, Mapping):
            tensor = distribution(chance.outcomes, names, f"after {self._here()}")
            if _is_plain(tensor, 1):
                shares = plain_numbers(tensor).tolist()
            else:
                self.tensors[node] = self._here(), tensor
        return self.builder.add_move(CHANCE, "", names, probabilities=shares)

    def _end(self, node: int, payoff: Any) -> None:
        """Record the `payoff` that the rules returned at a terminal."""
        width = len(payoff) if isinstance(payoff, tuple | list) else 0
        self._width = width if self._width is None else self._width
        empty = payoff is None or (isinstance(payoff, tuple | list) and not payoff)
        if empty or width != self._width or width > MAX_PLAYERS:
            raise self._error(
                f"the rules return {brief(payoff)}. Return a Chance, a Decision, or the payoffs: "
                "at every end the first player's alone, or at every end one for each player."
            )
        if not width:
            self.builder.utility[node] = self._payoff(node, payoff)
        elif all(map(_is_number, payoff)):
            self.builder.pay(node, payoff)
        else:
            tensor = each_payoff(payoff, f"The payoff after {self._here()}")
            if _is_plain(tensor, 1):
                self.builder.pay(node, plain_numbers(tensor).tolist())
            else:
                self.builder.pay(node, [0] * width)
                self.tensors[node] = self._here(), tensor

    def _payoff(self, node: int, payoff: Any) -> float:
        """The first player's payoff as the tree holds it: 0 if it has to stay a tensor."""
        if _is_number(payoff):
            return float(payoff)
        tensor = real_tensor(payoff, f"The payoff after {self._here()}")
        if _is_plain(tensor, 0):
            return tensor.item()
        self.tensors[node] = self._here(), tensor[..., None]
        return 0.0

    def _error(self, message: str) -> InputError:
        return InputError(f"After {self._here()}, {message}")

    def _here(self) -> str:
        return brief(tuple(self._path[:100]))  # more than it shows


def _is_number(payoff: Any) -> bool:
    return isinstance(payoff, int | float) and abs(payoff) <= sys.float_info.max


def _is_plain(tensor: Tensor, dimensions: int) -> bool:
    """Whether a tree can hold the tensor's numbers: it has no batch and no gradient."""
    return tensor.ndim == dimensions and not varies(tensor)
