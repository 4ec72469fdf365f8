"""Enumerating an OpenSpiel game, within a budget."""

import gc
import math
import random
import statistics
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import pyspiel
from tqdm import tqdm

from torchcfr._util.inputs import check_probabilities
from torchcfr.core.tree import CHANCE, Tree, TreeBuilder
from torchcfr.errors import InputError, TooLargeError
from torchcfr.games.limits import MAX_HISTORIES, MAX_PYTHON_DEPTH
from torchcfr.games.openspiel.opening import is_compiled, one_line

# The infoset strings may take this many characters for each history of the budget.
NAME_BUDGET = 200
# The bytes that a walk may take under the default budget. A larger budget raises it in proportion,
# and likewise the depth, since each state holds its whole history.
MEMORY_BUDGET = 1_200_000_000
TOLERANCE = 1e-6  # of sums of probabilities and of payoffs; some games compute in float32


def walk(game: Any, name: str, max_histories: int) -> Tree:
    """Enumerate a game that `open_game` returned."""
    if not game.get_type().provides_information_state_string:
        raise InputError(
            f"{name} has no information-state strings, so its infosets are unknown. "
            "Choose a game that provides them."
        )
    try:
        if (digits := _estimate_digits(game, name, max_histories)) > math.log10(max_histories) + 3:
            raise _too_large(name, f"random plays suggest 1e{digits:.0f} or more", max_histories)
        bar = tqdm(
            desc=f"Building {name}",
            unit=" histories",
            unit_scale=True,
            delay=0.5,
            mininterval=0.1 if sys.stderr.isatty() else 5,
        )
        with bar, _without_collector():
            tree = _enumerate(game, name, max_histories, bar).build()
    except pyspiel.SpielError as error:
        reason = one_line(error)
        raise InputError(f"OpenSpiel fails in {name}: {reason}. Check its parameters.") from None
    _check_chance(tree, name)
    return tree


def _enumerate(game: Any, name: str, max_histories: int, bar: tqdm) -> TreeBuilder:
    """A depth-first walk. It inlines `TreeBuilder.expand`, since it runs millions of times."""
    builder = TreeBuilder()
    # For each player: information state -> its move and its legal actions.
    infosets: list[dict[str, tuple[int, list[int]]]] = [{}, {}]
    characters, checked, scale = 0, 0, _scale(max_histories)
    memory = _peak_memory() + MEMORY_BUDGET * scale
    # A game in Python may not be what it declares, and a converted game may hold one.
    trusted = is_compiled(game) and game.get_type().short_name != "turn_based_simultaneous_game"
    payoff = pyspiel.State.player_return if trusted else partial(_payoff, name, game.utility_sum())
    root = game.new_initial_state()
    stack = [(0, root)]
    if root.is_terminal():
        builder.utility[0] = payoff(stack.pop()[1], 0)
    expansions, utility, child = builder.expansions, builder.utility, 1
    while stack:
        node, state = stack.pop()
        if (player := state.current_player()) == CHANCE:
            if not (outcomes := state.chance_outcomes()):
                raise _dead_end(name, state)
            actions, shares = zip(*outcomes, strict=True)
            names = list(map(state.action_to_string, repeat(player), actions))
            move = builder.add_move(CHANCE, "", names, actions, shares)
        else:
            key, actions = state.information_state_string(player), state.legal_actions()
            if (known := infosets[player].get(key)) is None:
                if not actions:
                    raise _dead_end(name, state)
                names = list(map(state.action_to_string, repeat(player), actions))
                known = builder.add_move(player, key, names, actions), actions
                infosets[player][key] = known
                characters += len(key)
            elif known[1] != actions:
                raise InputError(
                    f"In {name}, the legal actions differ within the infoset {key!r}. "
                    "Its information-state strings must tell such states apart."
                )
            move = known[0]
        expansions.fromlist([node, move])
        last = actions[-1]
        for action in actions:
            if action != last:
                after = state.child(action)
            else:  # needs no copy
                (after := state).apply_action(action)
            if after.is_terminal():
                utility.append(payoff(after, 0))
            else:
                utility.append(0.0)
                stack.append((child, after))
            child += 1
        if child > checked:
            if child > max_histories:
                raise _too_large(name, "it has more", max_histories)
            if characters > NAME_BUDGET * max_histories:
                raise _too_large(name, "its infoset strings are too long", max_histories)
            if state.move_number() > MAX_PYTHON_DEPTH * scale:
                raise _too_large(name, "its plays are too long", max_histories)
            if _peak_memory() > memory:
                raise _too_large(name, "its states take too much memory", max_histories)
            bar.update(child - bar.n)
            checked = min(child + 1000, max_histories)
    bar.update(child - bar.n)
    return builder


def _payoff(name: str, total: float | None, state: Any, player: int) -> float:
    payoffs = [float(payoff) for payoff in state.returns()]
    if abs(sum(payoffs) - (total or 0)) > TOLERANCE * max(map(abs, payoffs)):
        raise InputError(
            f"In {name}, the payoffs {payoffs} after the actions {state.history()[-20:]} do not "
            f"sum to {total or 0:g}, as it declares. Make the game zero-sum or constant-sum."
        )
    return payoffs[player]


def _check_chance(tree: Tree, name: str) -> None:
    moves = np.arange(len(tree.player)).repeat(tree.num_actions)  # of each edge
    edges = np.flatnonzero(tree.player[moves] == CHANCE)
    shares, totals = tree.probability, np.bincount(moves, tree.probability)[moves]

    def where(at: int) -> str:
        history = list(tree.history(int(np.argmax(tree.move == moves[edges[at]]))))
        return f"of chance after {history[-20:]} in {name}"

    check_probabilities(shares[edges], totals[edges], where, TOLERANCE)


def _estimate_digits(game: Any, name: str, max_histories: int) -> float:
    """log10 of the number of terminals, by Knuth's estimate from a few random plays.

    One estimate exceeds 1,000 times the truth with probability under 0.001 (Markov), so their
    median refuses no game that fits, and a huge game is refused before it fills the memory.
    """
    generator, estimates = random.Random(0), []
    for _ in range(9):
        state, digits = game.new_initial_state(), 0.0
        while not state.is_terminal() and digits < 200:
            if not (actions := state.legal_actions()):
                raise _dead_end(name, state)
            if state.move_number() > MAX_PYTHON_DEPTH * _scale(max_histories):
                raise _too_large(name, "its plays are too long", max_histories)
            digits += math.log10(len(actions))
            state.apply_action(generator.choice(actions))
        estimates.append(digits)
    return statistics.median(estimates)


def _scale(max_histories: int) -> float:
    return max(1, max_histories / MAX_HISTORIES)


def _peak_memory() -> int:
    """This process's, in bytes; 0 where the system does not say."""
    if sys.platform == "win32":
        return 0
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def _dead_end(name: str, state: Any) -> InputError:
    return InputError(
        f"In {name}, the state after the actions {state.history()[-20:]} is not terminal, yet has "
        "no legal action. Check its rules and parameters."
    )


def _too_large(name: str, size: str, max_histories: int) -> InputError:
    return TooLargeError(
        f"{name} is too large for the budget of {max_histories:,} histories: {size}. Choose "
        "smaller game parameters, raise max_histories, or sample it with a deep algorithm."
    )


@contextmanager
def _without_collector() -> Iterator[None]:
    """The walk makes no cycles, and searching its many objects for them is slow."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
