"""The body of a .nfg file."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchcfr._util.text import numbered
from torchcfr.core.game import Game
from torchcfr.games.formats.gambit.outcomes import ConstantSum, Outcome, read_outcome
from torchcfr.games.formats.gambit.tokens import Tokens
from torchcfr.games.limits import over_budget
from torchcfr.games.matrix import matrix_game


def read_normal(tokens: Tokens, max_histories: int) -> Game:
    def strategies() -> tuple[int, list[str]]:
        if tokens.next != "{":
            return tokens.integer("a player's strategies or their count"), []
        names = tokens.braced(lambda: tokens.string("a strategy's name"))
        return len(names), names

    players = tokens.braced(strategies)
    if len(players) != 2 or not all(count for count, _ in players):
        raise tokens.error("Each of the 2 players needs at least one strategy. Correct the list.")
    (height, rows), (width, columns) = players
    if 1 + height * (1 + width) > max_histories:
        raise tokens.error(over_budget(max_histories))
    tokens.optional_string()

    constant, utility = ConstantSum(tokens), []
    read = _by_outcome if tokens.next == "{" else _by_payoffs
    for outcome, position in read(tokens, height * width):
        constant.check(outcome, position)
        utility.append(float(outcome.utility))
    if tokens.take():
        raise tokens.error(
            f"The file goes on after the payoffs of all {height} × {width} profiles. "
            "Remove the rest, or correct the strategies."
        )
    game = matrix_game(
        np.array(utility).reshape(width, height).T.copy(),  # the first player's changes fastest
        rows=numbered(rows or [""] * height, 1),
        columns=numbered(columns or [""] * width, 1),
        name=tokens.path.name,
    )
    return replace(game, constant_sum=constant.value)


def _by_payoffs(tokens: Tokens, profiles: int) -> Iterator[tuple[Outcome, int]]:
    what = f"one of the {2 * profiles:,} payoffs"
    for _ in range(profiles):
        yield Outcome.of(tokens.number(what), tokens.number(what)), tokens.position


def _by_outcome(tokens: Tokens, profiles: int) -> Iterator[tuple[Outcome, int]]:
    def outcome() -> tuple[Outcome, int]:
        tokens.keyword("{")
        tokens.string("the outcome's name")
        return read_outcome(tokens), tokens.position

    outcomes, what = tokens.braced(outcome), f"one of the {profiles:,} outcome numbers"
    for _ in range(profiles):
        if (number := tokens.integer(what)) > len(outcomes):
            raise tokens.error(f"Outcome {number} is not defined. Use 0 to {len(outcomes)}.")
        yield outcomes[number - 1] if number else (Outcome(), tokens.position)
