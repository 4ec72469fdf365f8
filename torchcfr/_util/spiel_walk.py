"""The depth-first walk of an OpenSpiel game, one part of the tree at a time.

Run as a script, it is a worker that walks the parts it is sent. So it imports nothing of torchcfr:
that would load torch, which takes longer than most walks, and forking is not safe on every system.
"""

import os
import pickle
import reprlib
import sys
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import repeat
from typing import Any

CHANCE = -1  # OpenSpiel's number for that player
WIDE = 256  # past this many children, their states are made again when needed, not kept
# A chance node with more loses its outcomes of probability 0, as the 1.6 million deals of a
# universal_poker subgame must. A smaller one keeps them, since `Game.replace` may change them.
MOST_OUTCOMES = 1_000_000
CHECK_EVERY = 1000  # histories

# A history that is still to be walked: a state, and the actions that lead on from it.
Pending = tuple[Any, Sequence[int]]
Path = tuple[int, ...]  # the actions that lead from the root to a history
# The actions at a move, their names, and at a move of chance their probabilities.
Choices = tuple[tuple[int, ...], tuple[str, ...], tuple[float, ...]]


class RulesError(ValueError):
    """A game contradicts itself. The message is for its user."""


class RecallingState:
    """An OpenSpiel state that also keeps what each player has seen and done.

    That makes an information state, for the games that have none. It reads as the observations in
    quotes, one for each move of anyone, with the numbers of the player's own actions between them.
    """

    def __init__(self, state: Any, recalled: list[str]) -> None:
        self._state = state
        self._recalled = recalled if state.is_terminal() else self._observed(recalled)

    def information_state_string(self, player: int | None = None) -> str:
        return self._recalled[self._state.current_player() if player is None else player]

    def child(self, action: int) -> "RecallingState":
        actor = self._state.current_player()
        recalled = [
            f"{text} {action} " if player == actor else f"{text} "
            for player, text in enumerate(self._recalled)
        ]
        return RecallingState(self._state.child(action), recalled)

    def apply_action(self, action: int) -> None:
        vars(self).update(vars(self.child(action)))

    def _observed(self, recalled: list[str]) -> list[str]:
        observe = self._state.observation_string
        return [text + repr(observe(player)) for player, text in enumerate(recalled)]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._state, name)


def root_of(game: Any) -> Any:
    """The first state, which recalls observations if the game has no information states."""
    root, plain = game.new_initial_state(), game.get_type().provides_information_state_string
    return root if plain else RecallingState(root, [""] * game.num_players())


@dataclass
class Part:
    """A stretch of the walk. Its roots are nodes 0, 1, ..., and the nodes that it made follow."""

    roots: int
    size: int = 0  # the nodes that it made
    expansions: array = field(default_factory=lambda: array("i"))  # node, move; in order
    returns: array = field(default_factory=lambda: array("d"))  # [terminals × players], in order
    left: list[int] = field(default_factory=list)  # the nodes still to be walked; the last is next
    moves: list[tuple[int, str, int]] = field(default_factory=list)  # player, infoset, choices
    choices: list[Choices] = field(default_factory=list)  # many moves have the same


def explore(
    roots: Sequence[Pending], size: int, name: str, check: Callable[[int, Any], None]
) -> tuple[Part, list[Pending]]:
    """Walk from the last root on, until `size` nodes are made. Also returns what is left to walk.

    Now and then, `check` gets the number of nodes made and the latest state.
    """
    part, stack = Part(len(roots)), [(node, *root) for node, root in enumerate(roots)]
    infosets: dict[tuple[int, str], tuple[int, list[int]]] = {}  # its move and its legal actions
    choices: dict[Choices, int] = {}
    expansions, returns, moves = part.expansions, part.returns, part.moves
    child = first = len(roots)
    checked, end = first + CHECK_EVERY, first + size
    while stack and child < end:
        node, state, path = stack.pop()
        for action in path:
            state = state.child(action)
        if (player := state.current_player()) == CHANCE:
            actions, shares = chance_outcomes(state, name)
            names = tuple(map(state.action_to_string, repeat(player), actions))
            move = len(moves)
            moves.append((player, "", choices.setdefault((actions, names, shares), len(choices))))
        else:
            key, actions = (player, state.information_state_string(player)), state.legal_actions()
            if (known := infosets.get(key)) is None:
                if not actions:
                    raise dead_end(name, state)
                names = tuple(map(state.action_to_string, repeat(player), actions))
                known = infosets[key] = len(moves), actions
                moves.append((*key, choices.setdefault((tuple(actions), names, ()), len(choices))))
            elif known[1] != actions:
                raise uneven_infoset(name, key[1])
            move = known[0]
        expansions.fromlist([node, move])
        wide = len(actions) > WIDE
        last = None if wide else actions[-1]
        for action in actions:
            if action != last:
                after = state.child(action)
            else:  # needs no copy
                (after := state).apply_action(action)
            if after.is_terminal():
                returns.extend(after.returns())
            else:
                stack.append((child, state, (action,)) if wide else (child, after, ()))
            child += 1
        if child > checked:
            check(child - first, state)
            checked = child + CHECK_EVERY
    part.size, part.left = child - first, [entry[0] for entry in stack]
    part.choices = list(choices)
    return part, [entry[1:] for entry in stack]


def paths_of(root: Any, pending: Sequence[Pending]) -> list[Path]:
    start = len(root.history())
    return [(*state.history()[start:], *path) for state, path in pending]


def chance_outcomes(state: Any, name: str) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The outcomes at a chance node that belong to the tree, and their probabilities."""
    outcomes = state.chance_outcomes()
    if len(outcomes) > MOST_OUTCOMES:
        outcomes = [outcome for outcome in outcomes if outcome[1]]
    if not outcomes:
        raise dead_end(name, state)
    actions, shares = zip(*outcomes, strict=True)
    return actions, shares


def dead_end(name: str, state: Any) -> RulesError:
    return RulesError(
        f"In {name}, the state after the actions {state.history()[-20:]} is not terminal, yet has "
        "no legal action. Check its rules and parameters."
    )


def uneven_infoset(name: str, infoset: str) -> RulesError:
    short = reprlib.Repr()
    short.maxstring = 200
    return RulesError(
        f"In {name}, the legal actions differ within the infoset {short.repr(infoset)}. "
        "Its information-state strings must tell such states apart."
    )


def _serve() -> None:
    """Answer a `Pool`'s requests, until the pipe closes. The arguments are its `sys.path`."""
    sys.path[:] = sys.argv[1:]
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that what a game prints is not taken for an answer
    while True:
        request = pickle.load(sys.stdin.buffer)
        try:
            answer: Any = _walk_part(*request), None
        except Exception as error:
            answer = None, RuntimeError(str(error))
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


def _walk_part(spec: str, depth: float, paths: list[Path], size: int) -> tuple[Any, list[Path]]:
    """The fields of a `Part`, and where the walk must go on."""

    def check(_: int, state: Any) -> None:
        if state.move_number() > depth:
            raise RecursionError

    root = _root(spec)
    part, left = explore([(root, path) for path in paths], size, spec, check)
    return vars(part), paths_of(root, left)


@cache
def _root(spec: str) -> Any:
    import pyspiel

    return root_of(pyspiel.load_game(spec))


if __name__ == "__main__":
    _serve()
