"""The depth-first walk of an OpenSpiel game, one part of the tree at a time.

The worker processes import this, so it must not import torch.
"""

import reprlib
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, NamedTuple

import pyspiel

from torchcfr.errors import InputError

CHANCE = int(pyspiel.PlayerId.CHANCE)
WIDE = 256  # past this many children, their states are made again when needed, not kept
# A chance node with more loses its outcomes of probability 0, as the 1.6 million deals of a
# universal_poker subgame must. A smaller one keeps them, since `Game.replace` may change them.
MOST_OUTCOMES = 1_000_000
CHECK_EVERY = 1000  # histories

# A history that is still to be walked: a state, and the actions that lead on from it.
Pending = tuple[Any, Sequence[int]]


class Choices(NamedTuple):
    """The actions at a move. Many moves have the same."""

    actions: tuple[int, ...]
    names: tuple[str, ...]
    probabilities: tuple[float, ...]  # empty at a player's move


@dataclass
class Part:
    """A stretch of the walk. Its roots are nodes 0, 1, ..., and the nodes that it made follow."""

    roots: int
    size: int = 0  # the nodes that it made
    expansions: array = field(default_factory=lambda: array("i"))  # node, move; in order
    returns: array = field(default_factory=lambda: array("d"))  # [terminals × players], in order
    left: list[int] = field(default_factory=list)  # the nodes still to be walked; the last is next
    moves: list[tuple[int, str, int]] = field(default_factory=list)  # player, infoset, choices
    choices: list[Choices] = field(default_factory=list)


def explore(
    roots: Sequence[Pending], size: int, name: str, check: Callable[[int, Any], None]
) -> tuple[Part, list[Pending]]:
    """Walk from the last root on, until `size` nodes are made. Also returns what is left to walk.

    Now and then, `check` gets the number of nodes made and the latest state.
    """
    part, stack = Part(len(roots)), [(node, *root) for node, root in enumerate(roots)]
    infosets: dict[tuple[int, str], tuple[int, list[int]]] = {}  # its move and its legal actions
    choices: dict[tuple[Any, ...], int] = {}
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
    part.choices = [Choices(*own) for own in choices]
    return part, [entry[1:] for entry in stack]


def chance_outcomes(state: Any, name: str) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The outcomes at a chance node that belong to the tree, and their probabilities."""
    outcomes = state.chance_outcomes()
    if len(outcomes) > MOST_OUTCOMES:
        outcomes = [outcome for outcome in outcomes if outcome[1]]
    if not outcomes:
        raise dead_end(name, state)
    actions, shares = zip(*outcomes, strict=True)
    return actions, shares


def dead_end(name: str, state: Any) -> InputError:
    return InputError(
        f"In {name}, the state after the actions {state.history()[-20:]} is not terminal, yet has "
        "no legal action. Check its rules and parameters."
    )


def uneven_infoset(name: str, infoset: str) -> InputError:
    short = reprlib.Repr()
    short.maxstring = 200
    return InputError(
        f"In {name}, the legal actions differ within the infoset {short.repr(infoset)}. "
        "Its information-state strings must tell such states apart."
    )
