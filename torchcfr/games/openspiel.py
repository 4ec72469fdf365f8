"""OpenSpiel games: loading, vetting and walking them."""

import gc
import math
import os
import random
import re
import statistics
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import repeat
from typing import Any

import pyspiel
from tqdm import tqdm

from torchcfr.errors import InputError, TooLargeError, unknown
from torchcfr.games.presets import OPENSPIEL_PRESETS, PRESETS
from torchcfr.tree import CHANCE, Tree, TreeBuilder

# The infoset strings may take this many characters for each history of the budget.
NAME_BUDGET = 200


def open_game(source: Any) -> Any:
    """The turn-based `pyspiel.Game` of a preset, a string or a game, if CFR applies to it."""
    game = _parse(OPENSPIEL_PRESETS.get(source, source)) if isinstance(source, str) else source
    if not isinstance(game, pyspiel.Game):
        raise InputError(
            f"A {type(source).__name__} is not a game. Give a preset's name, an OpenSpiel string, "
            "a pyspiel.Game or a file's path; for a payoff matrix, use torchcfr.matrix_game."
        )
    kind, kinds = game.get_type(), pyspiel.GameType
    name = kind.short_name
    if game.num_players() != 2:
        raise InputError(
            f"{game} has {game.num_players()} player(s), and torchcfr solves two-player games. "
            "Choose another game, or set players=2 if it has that parameter."
        )
    if kind.utility not in (kinds.Utility.ZERO_SUM, kinds.Utility.CONSTANT_SUM):
        raise InputError(
            f"{name} is general-sum, where CFR need not reach an equilibrium. "
            "Choose a zero-sum or constant-sum game."
        )
    if kind.chance_mode == kinds.ChanceMode.SAMPLED_STOCHASTIC:
        raise InputError(
            f"{name} samples its chance moves inside the game, so they cannot be listed. "
            "Choose a game with explicit chance outcomes."
        )
    if kind.dynamics == kinds.Dynamics.SIMULTANEOUS:
        return pyspiel.convert_to_turn_based(game)
    return game


def walk(game: Any, name: str, max_histories: int) -> Tree:
    """Enumerate a game that `open_game` returned."""
    if not game.get_type().provides_information_state_string:
        raise InputError(
            f"{name} has no information-state strings, so its infosets are unknown. "
            "Choose a game that provides them."
        )
    try:
        if (digits := _estimate_digits(game)) > math.log10(max_histories) + 3:
            raise _too_large(name, f"random plays suggest 1e{digits:.0f} or more", max_histories)
        bar = tqdm(
            desc=f"Building {name}",
            unit=" histories",
            unit_scale=True,
            delay=0.5,
            mininterval=0.1 if sys.stderr.isatty() else 5,
        )
        with bar, _without_collector():
            return _enumerate(game, name, max_histories, bar).build()
    except pyspiel.SpielError as error:
        reason = _one_line(error)
        raise InputError(f"OpenSpiel fails in {name}: {reason}. Check its parameters.") from None


def _enumerate(game: Any, name: str, max_histories: int, bar: tqdm) -> TreeBuilder:
    """A depth-first walk. It inlines `TreeBuilder.expand`, since it runs millions of times."""
    builder = TreeBuilder()
    # For each player: information state -> its move and its legal actions.
    infosets: list[dict[str, tuple[int, list[int]]]] = [{}, {}]
    characters, checked = 0, 0
    root = game.new_initial_state()
    stack = [(0, root)]
    if root.is_terminal():
        builder.utility[0] = stack.pop()[1].player_return(0)
    expansions, utility, child = builder.expansions, builder.utility, 1
    while stack:
        node, state = stack.pop()
        if (player := state.current_player()) == CHANCE:
            actions, shares = zip(*state.chance_outcomes(), strict=True)
            names = list(map(state.action_to_string, repeat(player), actions))
            move = builder.add_move(CHANCE, "", names, actions, shares)
        else:
            key, actions = state.information_state_string(player), state.legal_actions()
            if (known := infosets[player].get(key)) is None:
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
                utility.append(after.player_return(0))
            else:
                utility.append(0.0)
                stack.append((child, after))
            child += 1
        if child > checked:
            if child > max_histories:
                raise _too_large(name, "it has more", max_histories)
            if characters > NAME_BUDGET * max_histories:
                raise _too_large(name, "its infoset strings are too long", max_histories)
            bar.update(child - bar.n)
            checked = min(child + 1000, max_histories)
    bar.update(child - bar.n)
    return builder


def _estimate_digits(game: Any) -> float:
    """log10 of the number of terminals, by Knuth's estimate from a few random plays.

    One estimate exceeds 1,000 times the truth with probability under 0.001 (Markov), so their
    median refuses no game that fits, and a huge game is refused before it fills the memory.
    """
    generator, estimates = random.Random(0), []
    for _ in range(9):
        state, digits = game.new_initial_state(), 0.0
        while not state.is_terminal() and digits < 200:
            actions = state.legal_actions()
            digits += math.log10(len(actions))
            state.apply_action(generator.choice(actions))
        estimates.append(digits)
    return statistics.median(estimates)


def _too_large(name: str, size: str, max_histories: int) -> InputError:
    return TooLargeError(
        f"{name} is too large for the budget of {max_histories:,} histories: {size}. Choose "
        "smaller game parameters, raise max_histories, or sample it with a deep algorithm."
    )


def _parse(spec: str) -> Any:
    short_name = spec.partition("(")[0].strip()
    if short_name not in pyspiel.registered_names():
        error = unknown("game", spec, PRESETS)
        raise InputError(f"{error} An OpenSpiel string or a file's path works too.")
    try:
        with _silent_stderr():
            return pyspiel.load_game(spec)
    except (pyspiel.SpielError, ValueError, IndexError, RuntimeError) as error:
        reason = _one_line(error)
        raise InputError(f"OpenSpiel cannot load {spec!r}: {reason}. Check the string.") from None


def _one_line(error: Exception) -> str:
    return re.sub(r"\s+", " ", str(error)).strip(" .")[:400]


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


@contextmanager
def _silent_stderr() -> Iterator[None]:
    """OpenSpiel's C++ prints each error before it raises it."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with tempfile.TemporaryFile() as sink:
            os.dup2(sink.fileno(), 2)
            yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
