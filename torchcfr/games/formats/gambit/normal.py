"""The body of a .nfg file."""

from array import array
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from operator import mul

import numpy as np

from torchcfr._util.text import numbered
from torchcfr.core.game import Game
from torchcfr.core.tree import TreeBuilder
from torchcfr.games.formats.gambit.outcomes import ConstantSum, Outcome, read_outcome
from torchcfr.games.formats.gambit.tokens import Tokens
from torchcfr.games.limits import over_budget
from torchcfr.games.matrix import matrix_game
from torchcfr.games.trees.game import tree_game

MOST_PLAYERS = 30  # each has an axis of an array


def read_normal(tokens: Tokens, players: int, max_histories: int) -> Game:
    def strategies() -> tuple[int, list[str]]:
        if tokens.next != "{":
            return tokens.integer("a player's strategies or their count"), []
        names = tokens.braced(lambda: tokens.string("a strategy's name"))
        return len(names), names

    if players > MOST_PLAYERS:
        raise tokens.error(f"The game has {players} players. Give at most {MOST_PLAYERS}.")
    listed = tokens.braced(strategies)
    counts = [count for count, _ in listed]
    if len(counts) != players or not all(counts):
        raise tokens.error(
            f"Each of the {players} player(s) needs at least one strategy. Correct the list."
        )
    *inner, profiles = accumulate(counts, mul)
    if 1 + sum(inner) + profiles > max_histories:
        raise tokens.error(over_budget(max_histories))
    tokens.optional_string()

    constant, payoffs = ConstantSum(players), array("d")
    for outcome in (_by_outcome if tokens.next == "{" else _by_payoffs)(tokens, players, profiles):
        constant.add(outcome)
        payoffs.extend(outcome.payoffs)
    if tokens.take():
        raise tokens.error(
            f"The file goes on after the payoffs of all {' × '.join(map(str, counts))} profiles. "
            "Remove the rest, or correct the strategies."
        )
    # The first player's strategy changes fastest.
    utilities = np.reshape(payoffs, (*counts[::-1], players)).T.copy()
    actions, name = [numbered(names or [""] * n, 1) for n, names in listed], tokens.path.name
    if players == 1:
        return _decision(utilities[0], actions[0], name)
    if (total := constant.value) is None:
        return matrix_game(*utilities, actions=actions, name=name)
    return replace(matrix_game(utilities[0], actions=actions, name=name), constant_sum=total)


def _decision(payoffs: np.ndarray, actions: list[str], name: str) -> Game:
    """The game of one player. To `matrix_game`, one array is a zero-sum game of two."""
    builder = TreeBuilder()
    ends = builder.expand(0, builder.add_move(0, "row", actions))
    for node, payoff in zip(ends, payoffs, strict=True):
        builder.pay(node, [payoff])
    return tree_game(builder.build(), name)


def _by_payoffs(tokens: Tokens, players: int, profiles: int) -> Iterator[Outcome]:
    what = f"one of the {players * profiles:,} payoffs"
    for _ in range(profiles):
        yield Outcome.of([tokens.number(what) for _ in range(players)])


def _by_outcome(tokens: Tokens, players: int, profiles: int) -> Iterator[Outcome]:
    def outcome() -> Outcome:
        tokens.keyword("{")
        tokens.string("the outcome's name")
        return read_outcome(tokens, players)

    outcomes = [Outcome((0,) * players), *tokens.braced(outcome)]
    for _ in range(profiles):
        if (number := tokens.integer(f"one of the {profiles:,} outcome numbers")) >= len(outcomes):
            raise tokens.error(f"Outcome {number} is not defined. Use 0 to {len(outcomes) - 1}.")
        yield outcomes[number]
