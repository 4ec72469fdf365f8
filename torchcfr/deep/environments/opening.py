"""Finding the fastest environment for what a user calls a game."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from torchcfr.core.recall import with_recall
from torchcfr.deep.environments.base import Environment
from torchcfr.deep.environments.dice import DiceEnvironment
from torchcfr.deep.environments.phantom import PhantomEnvironment
from torchcfr.deep.environments.rules import RulesEnvironment
from torchcfr.deep.environments.states import StateEnvironment, state_array
from torchcfr.deep.environments.tree import TreeEnvironment
from torchcfr.errors import InputError, TooLargeError, check_count
from torchcfr.games.limits import MAX_HISTORIES
from torchcfr.games.load import load_game
from torchcfr.games.openspiel.specs import short_name
from torchcfr.games.phantom.game import PhantomGame
from torchcfr.games.phantom.load import unlisted_board
from torchcfr.games.public.dice import LiarsDice


def open_environment(source: Any, tensors: bool, max_histories: int | None) -> Environment:
    """The environment of anything that `load_game` takes. Without `tensors`, F is 0."""
    most = (
        MAX_HISTORIES if max_histories is None else check_count("max_histories", max_histories, 1)
    )
    load = partial(load_game, source, max_histories=most)
    if found := unlisted_board(source, most):  # episodes need nothing of the long build
        return PhantomEnvironment(str(source), *found, tensors, load)
    try:
        game = load()
    except TooLargeError:
        from torchcfr.games.openspiel.opening import open_game

        return StateEnvironment(short_name(source), open_game(source), tensors)
    if game.batch_shape or any(treeplex.constrained for treeplex in game.treeplexes):
        raise InputError(
            f"{game.name} is a batch or has locked infosets or trembles, which sampling cannot "
            "follow. Use torchcfr.solve, or your own loop with a Bridge."
        )
    game.require_zero_sum("Sampling", "Use torchcfr.solve, or your own loop with a Bridge.")
    game = game.detach().to("cpu")
    if isinstance(game, PhantomGame):
        spiel, payoffs = game.to_openspiel(), tuple(game.payoff.payoffs.tolist())
        return PhantomEnvironment(game.name, game.board, spiel, tensors, lambda: game, payoffs)
    if isinstance(game, LiarsDice):
        return DiceEnvironment(game, tensors)
    if game.tree is None and game.openspiel is not None:
        return StateEnvironment(game.name, game.to_openspiel(), tensors)
    return TreeEnvironment(game, tensors)


def follow(env: Environment, states: Sequence[Any]) -> tuple[Environment, np.ndarray]:
    """OpenSpiel's `states` as nodes of an environment that has the keys and features of `env`."""
    if isinstance(env, RulesEnvironment):
        return env, env.nodes_of(states)
    twin = StateEnvironment(env.name, states[0].get_game(), env.num_features > 0)
    return twin, state_array([*map(with_recall, states)])
